//! Sites as other people's programs read them.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use hppr::wire::Scheme;

use crate::access_log::{await_lines, send_awkward_requests};
use crate::certificates::Authority;
use crate::site::{PREFIX, deploy, deploy_folder, prose, start};
use crate::support::{Server, Visit, noise};
use crate::tool::{folder, text, write};

/// Runs a script in `folder`, and gives its output.
#[track_caller]
fn shell(folder: &Path, script: &str) -> String {
    let mut command = Command::new("/bin/sh");
    command.args(["-ec", script]).current_dir(folder).env_clear().env("HOME", folder);
    let output = command.env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
    assert!(output.status.success(), "{script}\n{stdout}{stderr}");
    stdout
}

/// With the site's URL and its authority's file.
fn secure_server(authority: &Authority) -> (Server, String, String) {
    let server = authority.launch(&[&format!("--site=127.0.0.1={PREFIX}")]).start();
    let url = format!("https://{}", server.address(Scheme::Https));
    (server, url, text(&authority.path("ca.pem")).into())
}

#[test]
#[ignore = "needs Chromium"]
fn a_single_page_app_goes_on_over_http_2_across_a_deploy() {
    let app = |version: &str| {
        let main = format!(
            "// {}
             const protocol = performance.getEntriesByType('navigation')[0].nextHopProtocol;
             if (sessionStorage.before) {{
                 const {{ name }} = await import('/assets/lazy.{version}.js');
                 const [{{ encodedBodySize, decodedBodySize }}] = performance.getEntriesByName(import.meta.url);
                 report(`${{sessionStorage.before}}, then ${{name}} at ${{location.pathname}} over ${{protocol}}, ` +
                        (encodedBodySize < decodedBodySize / 2 ? 'packed' : 'plain'));
             }} else {{
                 report('open');
                 while ((await (await fetch('/')).text()).includes('main.{version}')) {{}}
                 sessionStorage.before = (await import('/assets/lazy.{version}.js')).name;
                 location.reload();
             }}",
            prose(1, 5000)
        );
        folder(&[
            (
                "index.html",
                &format!(
                    "{}<script type=module src=/assets/main.{version}.js></script>",
                    Visit::PRELUDE
                ),
            ),
            (&format!("assets/main.{version}.js"), &main),
            (&format!("assets/lazy.{version}.js"), &format!("export const name = '{version}';")),
            ("_redirects", "/* /index.html 200"),
        ])
    };
    let authority = Authority::new();
    let server = authority.launch(&[]).start();
    deploy_folder(&server, app("one").path(), &[]);
    let mut visit = Visit::start(&format!(
        "https://site.test:{}/deep/link",
        server.address(Scheme::Https).port()
    ));
    assert_eq!(visit.next_report(), "open");
    deploy_folder(&server, app("two").path(), &[]);
    assert_eq!(visit.next_report(), "one, then two at /deep/link over h2, packed");
}

#[test]
#[ignore = "needs python3-venv"]
fn pip_installs_from_a_mirror_of_listings() {
    let (authority, work) = (Authority::new(), folder(&[]));
    let (server, url, ca) = secure_server(&authority);
    for (name, content) in [
        ("hello.py", "print('hello from the mirror')"),
        ("hello-1.0+a.dist-info/METADATA", "Metadata-Version: 2.1\nName: hello\nVersion: 1.0+a\n"),
        (
            "hello-1.0+a.dist-info/WHEEL",
            "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        ),
        ("hello-1.0+a.dist-info/RECORD", ""),
    ] {
        write(&work.path().join("wheel"), name, content);
    }
    let wheel = "mirror/simple/hello/hello-1.0+a-py3-none-any.whl";
    shell(
        work.path(),
        &format!("mkdir -p mirror/simple/hello; cd wheel; python3 -m zipfile -c ../{wheel} *"),
    );
    deploy_folder(&server, &work.path().join("mirror"), &["--listings"]);
    let install = format!(
        "python3 -m venv env; export PIP_CONFIG_FILE=/dev/null
         env/bin/pip install -q --isolated --disable-pip-version-check --cert {ca} --index-url {url}/simple hello
         env/bin/python -m hello"
    );
    assert_eq!(shell(work.path(), &install), "hello from the mirror\n");
}

#[test]
#[ignore = "needs apt and dpkg-dev"]
fn apt_installs_from_a_mirror_and_sees_its_updates() {
    let (authority, work) = (Authority::new(), folder(&[]));
    let (server, url, ca) = secure_server(&authority);
    let root = text(work.path());
    write(work.path(), "etc/sources.list", format!("deb [trusted=yes] {url}/debian stable main\n"));
    let settings = format!(
        "Dir \"{root}\"; Dir::Etc \"{root}/etc\"; Dir::State::status \"{root}/dpkg/status\";
         Acquire::https::CaInfo \"{ca}\"; Acquire::Languages none; APT::Sandbox::User root; APT::Architectures {{ all; }};
         DPkg::Options {{ --force-not-root; --force-script-chrootless; \"--admindir={root}/dpkg\"; \"--instdir={root}/system\"; --log=/dev/null; }};"
    );
    write(work.path(), "apt.conf", settings);
    let folders = "etc/apt.conf.d etc/preferences.d dpkg/updates dpkg/info system var/log/apt var/lib/apt/lists/partial \
                   var/cache/apt/archives/partial mirror/debian/pool mirror/debian/dists/trixie/main/binary-all";
    shell(work.path(), &format!("mkdir -p {folders}; touch dpkg/status"));
    symlink("trixie", work.path().join("mirror/debian/dists/stable")).unwrap();
    for version in ["1.0~a+b", "2.0"] {
        let control = format!(
            "Package: hello\nVersion: {version}\nArchitecture: all\nMaintainer: none\nDescription: a test\n"
        );
        write(work.path(), "package/DEBIAN/control", control);
        write(work.path(), "package/version", version);
        let pack = "chmod 755 package/DEBIAN; dpkg-deb -b package mirror/debian/pool; cd mirror/debian
                    dpkg-scanpackages pool > dists/trixie/main/binary-all/Packages; cd dists/trixie; list=main/binary-all/Packages
                    printf 'Suite: stable\\nDate: %s\\nArchitectures: all\\nComponents: main\\nSHA256:\\n %s %s %s\\n' \
                        \"$(date -Ru)\" $(sha256sum < $list | cut -c-64) $(wc -c < $list) $list > Release";
        shell(work.path(), pack);
        deploy_folder(&server, &work.path().join("mirror"), &["--listings"]);
        shell(
            work.path(),
            "export APT_CONFIG=$PWD/apt.conf; apt-get update --error-on=any; apt-get install -y hello",
        );
        assert_eq!(fs::read_to_string(work.path().join("system/version")).unwrap(), version);
    }
}

#[test]
#[ignore = "needs curl and h2load"]
fn curl_and_h2load_get_every_byte() {
    let (authority, site) = (Authority::new(), folder(&[("a.js", &prose(1, 100_000))]));
    let (server, url, ca) = secure_server(&authority);
    write(site.path(), "large", noise(1, 9 << 20));
    deploy_folder(&server, site.path(), &[]);
    for (flags, version) in [
        ("--http2", "2"),
        ("--http1.1", "1.1"),
        ("--http2 --tls-max 1.2", "2"),
        ("--http1.0", "1.1"),
    ] {
        for file in ["a.js", "large"] {
            let curl = format!(
                "curl -sSf --cacert {ca} --compressed {flags} {url}/{file} -o .got -w '%{{http_version}}'"
            );
            assert_eq!(shell(site.path(), &format!("{curl}; cmp .got {file}")), version);
        }
    }
    shell(
        site.path(),
        &format!(
            "head -c 8388000 large > .got; curl -sSf --cacert {ca} -C - {url}/large -o .got; cmp .got large"
        ),
    );
    for (flags, file, count, len) in [
        ("-c8 -m100", "a.js", 2000, 100_000),
        ("--h1 -c8 -m4", "a.js", 400, 100_000),
        ("-c2 -m4", "large", 8, 9 << 20),
    ] {
        let report = shell(site.path(), &format!("h2load {flags} -n{count} {url}/{file}"));
        assert!(
            report.contains(&format!("{count} 2xx"))
                && report.contains(&format!("({}) data", count * len)),
            "{report}"
        );
    }
}

#[test]
#[ignore = "needs GoAccess"]
fn goaccess_reads_both_formats() {
    let json = r#"'{"time":"%dT%tZ","client":"%h","host":"%v","method":"%m","target":"%U","protocol":"%H","referer":"%R","user_agent":"%u","status":"%s","bytes":"%b","micros":"%D"}'"#;
    assert!(include_str!("../../docs/monitoring.md").contains(json));
    for (format, flags) in [
        ("combined", "COMBINED".into()),
        ("json", format!("{json} --date-format=%F --time-format=%T")),
    ] {
        let logs = folder(&[]);
        let log = logs.path().join("access.log");
        let server = start(&["--access-log", text(&log), "--access-log-format", format]);
        deploy(&server, &[("index.html", "page")], &[]);
        send_awkward_requests(&server);
        await_lines(&log, 2);
        let report = shell(
            logs.path(),
            &format!("goaccess access.log --no-global-config -o json --log-format={flags}"),
        );
        let general = &serde_json::from_str::<serde_json::Value>(&report).unwrap()["general"];
        let counts = ["valid_requests", "failed_requests", "bandwidth"]
            .map(|name| general[name].as_u64().unwrap());
        assert_eq!(counts, [2, 0, 4], "{format}");
    }
}
