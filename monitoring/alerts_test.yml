# promtool test rules alerts_test.yml
rule_files:
  - alerts.yml
tests:
  - interval: 1m
    input_series:
      - series: hpprd_origin_lag_seconds{instance="edge", prefix="//u/"}
        values: 0 0 30 90 150
      - series: hpprd_origin_state{instance="edge", prefix="//u/", state="away"}
        values: 0 0 0 1 1
      - series: hpprd_origin_state{instance="edge", prefix="//g/", state="in_step"}
        values: 1x4
    alert_rule_test:
      - eval_time: 2m
        alertname: HpprdOriginLagging
      - eval_time: 4m
        alertname: HpprdOriginLagging
        exp_alerts:
          - exp_labels: {instance: edge, prefix: //u/, severity: warning}
            exp_annotations:
              summary: edge is out of step with the origin of //u/.
      - eval_time: 4m
        alertname: HpprdOriginAway
        exp_alerts:
          - exp_labels: {instance: edge, prefix: //u/, state: away, severity: critical}
            exp_annotations:
              summary: The origin of //u/ is away for edge.

  # A cache edge fills its disk on purpose.
  - interval: 1m
    input_series:
      - series: hpprd_disk_free_bytes{instance="origin"}
        values: 1000000000x20
      - series: hpprd_disk_free_bytes{instance="edge"}
        values: 1000000000x20
      - series: hpprd_disk_cache_bytes{instance="edge"}
        values: 9000000000x20
    alert_rule_test:
      - eval_time: 15m
        alertname: HpprdDiskFilling
        exp_alerts:
          - exp_labels: {instance: origin, severity: warning}
            exp_annotations:
              summary: origin has less than 10 GB of disk left.
