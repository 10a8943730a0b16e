# Prometheus alert rules for origins and both kinds of edge. Name this file under rule_files.
groups:
  - name: hpprd
    rules:
      - alert: HpprdNotReady
        expr: hpprd_ready == 0
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} is not ready. `hppr status` says why."
      - alert: HpprdDiskFilling
        expr: hpprd_disk_free_bytes < 10e9 unless hpprd_disk_cache_bytes
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} has less than 10 GB of disk left."
      - alert: HpprdRequestsFailing
        expr: >-
          sum without (command, transport, result)
          (rate(hpprd_requests_total{result=~"internal|busy"}[5m])) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Requests at {{ $labels.instance }} are failing, or meeting a limit."
      - alert: HpprdShardSaturated
        expr: rate(hpprd_shard_cpu_seconds_total[5m]) > 0.8
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "Shard {{ $labels.shard }} of {{ $labels.instance }} is nearly saturated."
      - alert: HpprdSlowSyncs
        expr: histogram_quantile(0.99, rate(hpprd_sync_duration_seconds_bucket[5m])) > 0.1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The disk of {{ $labels.instance }} slows writes."
      - alert: HpprdDamagedRecords
        expr: hpprd_damaged_records > 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The disk of {{ $labels.instance }} has damaged a packet. Run `hpprd check`."
      - alert: HpprdUploadsStopped
        expr: hpprd_upload_lag_seconds > 900
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} has stopped uploading to its object store."
      - alert: HpprdOriginLagging
        expr: hpprd_origin_lag_seconds > 60
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is out of step with the origin of {{ $labels.prefix }}."
      - alert: HpprdOriginAway
        expr: hpprd_origin_state{state=~"away|wrong_key"} == 1
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "The origin of {{ $labels.prefix }} is {{ $labels.state }} for {{ $labels.instance }}."
      - alert: HpprdFetchesFailing
        expr: rate(hpprd_origin_errors_total[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "Fetches of {{ $labels.instance }} from its origins are failing."
      - alert: HpprdCacheTooSmall
        expr: >-
          rate(hpprd_disk_misses_total[30m]) > 0.5 * (rate(hpprd_memory_hits_total[30m]) +
          rate(hpprd_memory_misses_total[30m])) and rate(hpprd_disk_evictions_total[30m]) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} misses more than it hits, and is evicting."
      - alert: HpprdEdgeIncomplete
        expr: hpprd_edge_incomplete_versions > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} lacks something that its origin lists."
      - alert: HpprdSiteFailing
        expr: rate(hpprd_site_requests_total{status="5xx"}[5m]) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} answers requests to {{ $labels.site }} with errors."
      - alert: HpprdStandbyLost
        expr: >-
          hpprd_active == 1 and hpprd_standby_registered == 0 and
          max_over_time(hpprd_standby_registered[1d]) == 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} had a standby, and has none now."
