//! Numbers and times in templates and filters.

use std::process::Command;

use crate::support::*;

const SEED: &str = "1";
const TEMPLATE_CASES: usize = 300;
const FILTER_CASES: usize = 60;

/// `DECIMAL_SEED` chooses other cases.
fn cases_from_python(count: usize) -> Vec<Value> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/outside/decimal_cases.py");
    let seed = std::env::var("DECIMAL_SEED").unwrap_or(SEED.into());
    let output = Command::new("python3").args([script, &seed, &count.to_string()]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    serde_json::from_slice(&output.stdout).unwrap()
}

struct Previews {
    server: Server,
    hook: Hook,
}

impl Previews {
    fn start() -> Self {
        let server = Server::with_acme(&[]);
        let hook = server.hook("http://127.0.0.1:1/", json!({"status": "disabled"}));
        Self { server, hook }
    }

    /// The body, or the error. `data` is text, so that its numbers keep their digits.
    fn render(&self, template: Value, data: &str) -> Result<String, String> {
        let options = format!(r#"{{"type":"test","data":{data},"template":{template}}}"#);
        let reply = self.server.post(&format!("{}/preview", self.hook.path), options);
        match reply.status {
            200 => Ok(text(&reply.ok()["request"]["body"]).into()),
            _ => Err(reply.refused(400, "invalid_value", "template")),
        }
    }

    fn assert_results(&self, data: &str, cases: &[(&str, Result<&str, &str>)]) {
        let is_wrong = |(source, expected): &(&str, Result<&str, &str>)| match (
            self.render(json!(format!("{{{{ {source} }}}}")), data),
            expected,
        ) {
            (Ok(body), Ok(expected)) if body == *expected => None,
            (Err(error), Err(words)) if error.contains(words) => None,
            (found, _) => Some(format!("{source} gave {found:?}")),
        };
        let wrong: Vec<String> = cases.iter().filter_map(is_wrong).collect();
        assert!(wrong.is_empty(), "{wrong:#?}");
    }
}

/// A number without an exponent and without needless zeros, as the script writes it.
fn plain(numeral: &str) -> String {
    let unsigned = numeral.trim_start_matches('-');
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let zeros = "0".repeat(400);
    let digits = [&zeros, whole, fraction, &zeros].concat();
    let (whole, fraction) = digits.split_at((zeros.len() + whole.len()).strict_add_signed(exponent.parse().unwrap()));
    let sign = if numeral.starts_with('-') { "-" } else { "" };
    match (whole.trim_start_matches('0'), fraction.trim_end_matches('0')) {
        ("", "") => "0".into(),
        (whole, "") => format!("{sign}{whole}"),
        (whole, fraction) => format!("{sign}{whole:0>1}.{fraction}"),
    }
}

#[test]
#[ignore = "needs python3: .ci/run has it"]
fn templates_calculate_round_and_compare_as_pythons_decimals_do() {
    let previews = Previews::start();
    for case in cases_from_python(TEMPLATE_CASES) {
        let results = case["results"].as_object().unwrap();
        let tags: Vec<String> = results.keys().map(|source| format!("{{{{ {source} }}}}")).collect();
        let template = json!(text(&case["start"]).to_owned() + &tags.join(" "));
        let place = format!("{} with {}", case["start"], case["data"]);
        let body = previews.render(template, text(&case["data"])).unwrap_or_else(|error| panic!("{place}: {error}"));
        let rendered: Vec<&str> = body.trim_matches('"').split(' ').collect();
        assert_eq!(rendered.len(), results.len(), "{place}");
        for (rendered, (source, expected)) in rendered.into_iter().zip(results) {
            match expected["number"].as_str() {
                Some(number) => assert_eq!(plain(rendered), number, "{source} after {place}"),
                None => assert_eq!(rendered, expected["text"], "{source} after {place}"),
            }
        }
    }
}

/// Whether a hook with each of these conditions on `pointer` takes an event with this data.
fn assert_filters(server: &Server, pointer: &str, data: &str, conditions: &[(&str, bool)]) {
    let hooks: Vec<Hook> = conditions
        .iter()
        .map(|(condition, _)| {
            let filter = format!(r#"{{"{pointer}":{condition}}}"#);
            let settings = format!(r#"{{"hookType":"pull","eventTypes":["*"],"filter":{filter}}}"#);
            let hook = Hook::created("acme", &server.post("/v1/org/acme/eventHooks", settings).ok());
            assert!(server.get(&hook.path).text.contains(&filter), "{filter}");
            hook
        })
        .collect();
    server.post("/v1/org/acme/events", format!(r#"{{"type":"order.paid","data":{data}}}"#)).ok();
    for (hook, (condition, is_taken)) in hooks.iter().zip(conditions) {
        assert_eq!(!server.undelivered(hook).is_empty(), *is_taken, "{condition} on {data}");
    }
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it, with python3"]
fn filters_compare_as_pythons_decimals_do() {
    let server = Server::with_acme(&[]);
    for case in cases_from_python(FILTER_CASES) {
        let filters = case["filters"].as_object().unwrap();
        let conditions: Vec<_> = filters.iter().map(|(condition, holds)| (condition.as_str(), holds == true)).collect();
        assert_filters(&server, "/data/all/0", text(&case["data"]), &conditions);
    }
}

#[test]
fn a_filter_compares_amounts_and_times_by_value_and_ids_by_their_text() {
    let server = Server::with_acme(&[]);
    let check = |value: &str, conditions: &[(&str, bool)]| {
        assert_filters(&server, "/data/v", &format!(r#"{{"v":{value}}}"#), conditions);
    };
    check(r#""1000.00""#, &[(r#"{"gte":"250.00"}"#, true), (r#"{"gte":250}"#, true), ("[1000]", true), ("1e3", true)]);
    check(r#""99.00""#, &[(r#"{"gte":"250.00"}"#, false), (r#"{"gte":250}"#, false)]);
    check(r#""N/A""#, &[(r#"{"gte":"250.00"}"#, false), (r#"{"gte":"2026-03-02"}"#, false), (r#"{"gte":"M"}"#, true)]);
    check(r#""007""#, &[(r#"["7"]"#, false), (r#""7""#, false), (r#"["007"]"#, true), (r#"{"lt":"M"}"#, true)]);
    check("250", &[(r#"["250.00"]"#, true), (r#"["250"]"#, true), (r#"{"prefix":"25"}"#, false)]);
    check(
        r#""2026-03-02T09:30:00+02:00""#,
        &[
            (r#"{"gte":"2026-03-02T08:00:00Z"}"#, false),
            (r#"{"lt":"2026-03-02T07:30:00.000000001Z"}"#, true),
            (r#"{"gt":"2026-03-02 07:00:00+00"}"#, true),
            (r#"["2026-03-02T07:30:00Z"]"#, true),
            (r#"{"gte":"2026-03","lt":"2026-03-03"}"#, true),
            (r#"{"gt":5}"#, false),
        ],
    );
    check(r#""2026-03-02T09:30:00""#, &[(r#"{"gte":"2026-03-02"}"#, true), (r#"{"gte":"2026-03-03"}"#, false)]);
    for unreadable in [r#""2026-03-02T09:00:00""#, r#""2026-03-02T09:00:00+09:00[Asia/Tokyo]""#] {
        check(unreadable, &[(r#"{"gte":"2026-03-02T08:00:00Z"}"#, false), (r#"{"lt":"2027-03-02T08:00:00Z"}"#, false)]);
    }
    check(r#""2026-03-01T00:30:00+02:00""#, &[(r#"{"gte":"2026-03"}"#, false), (r#"{"gte":"2026-03-01T"}"#, false)]);
    check(r#""2026-01-0042""#, &[(r#"{"gte":"2026-01-0041"}"#, true), (r#"{"gte":"1.2.3"}"#, true)]);
}

#[test]
fn a_bound_that_only_looks_like_a_number_or_a_time_is_refused() {
    let server = Server::with_acme(&[]);
    for (bound, cause) in [
        ("2026-03-02T08:00:00", "no time zone"),
        ("2026-02-30T08:00:00Z", "not a valid date"),
        ("250,00", "not a number"),
        ("250 ", "not a number"),
    ] {
        let hook = json!({"hookType": "pull", "eventTypes": ["*"], "filter": {"/data/v": [{"not": {"gte": bound}}]}});
        let message = server.post("/v1/org/acme/eventHooks", hook).refused(400, "invalid_value", "filter");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_stored_hook_with_such_a_bound_can_be_changed_and_gets_a_warning() {
    let mut server = Server::with_acme(&[]);
    let hook = server.hook("http://127.0.0.1:1/", json!({"filter": {"/data/v": [{"gte": "250.00"}]}}));
    server.stop();
    server.installation.execute("UPDATE hooks SET settings = replace(settings, '250.00', '250,00')");
    server.relaunch();
    let renamed = server.post(&hook.path, json!({"name": "renamed"})).ok();
    assert_eq!(renamed["warnings"][0]["code"], "filter_mistake");
    assert!(text(&renamed["warnings"][0]["message"]).contains("250,00"), "{renamed}");
}

#[test]
fn texts_are_put_in_order_by_value_only_if_all_are_of_one_kind() {
    let cases = [
        ("['2026-03-02T08:00:00Z', '2025-01-01T08:00:00'] | max", Ok(r#""2026-03-02T08:00:00Z""#)),
        ("['2026-03-02T08:00:00Z', '', '2026-03-02T09:00:00+02:00'] | min", Ok(r#""2026-03-02T09:00:00+02:00""#)),
        ("['2.0', '1.9.1'] | max", Ok(r#""2.0""#)),
        ("[['10.00', '', '9.50'] | max, ['10.00', '', '9.50'] | min, ['', 'a'] | min]", Ok(r#"["10.00","9.50",""]"#)),
        ("['10.00', '', '9.50'] | sort", Ok(r#"["","9.50","10.00"]"#)),
        ("['3', '2026-03-02', '10'] | sort", Ok(r#"["10","2026-03-02","3"]"#)),
        ("[['a', '10'], ['a', '9'], ['1', '11']] | sort", Ok(r#"[["1","11"],["a","9"],["a","10"]]"#)),
        ("{'9': 0, '10': 0, '1a': 0} | dictsort | map('first')", Ok(r#"["10","1a","9"]"#)),
        ("['2026-03-02T08:00:00Z', '2026-03-02T09:00:00+01:00'] | unique | length", Ok("1")),
        ("[10, 'N/A'] | max", Err("cannot be compared")),
        ("'2026-03-02T09:00:00' > '2026-03-02T08:00:00Z'", Err("cannot be compared")),
    ];
    Previews::start().assert_results("{}", &cases);
}

/// The expected digits are those of Python's `decimal`.
#[test]
fn a_result_that_is_too_long_to_be_exact_is_rounded() {
    let cases = [
        ("(1 + 0.05 / 365) ** 365", Ok("1.05126749646746255045496815")),
        ("0.99 ** 1000", Ok("0.00004317124741065825098863282864")),
        ("(-1.001) ** -1001", Ok("-0.3676956086800969664757189744")),
        ("(1 + 1e-12) ** 1000000000000", Ok("2.718281828457686094446059195")),
        ("1.07 ** 150 * 1.03 ** 150 * 1.01 ** 150", Ok("9579799.639576285491816374929")),
        ("(200000 * (data.r / 12) / (1 - (1 + data.r / 12) ** -360)) | round(2)", Ok("983.88")),
        ("(-1) ** 99999999999", Ok("-1")),
        ("1.01 ** 99999", Err("overflow")),
        ("0 ** -1", Err("division by zero")),
    ];
    Previews::start().assert_results(r#"{"r":0.0425}"#, &cases);
}

#[test]
#[ignore = "slow: scripts/slow-tests runs it"]
fn long_lists_have_steps_enough_for_calculations_and_comparisons() {
    let previews = Previews::start();
    let ids = |prefix: &str| (0..700).map(|id| format!("{prefix}{id}")).collect::<Vec<_>>();
    let data = json!({"ids": ids("a"), "others": ids("b"), "lines": vec![json!({"p": 19.99, "q": 3}); 10_000]});
    for (source, expected) in [
        ("{% for id in data.ids if id in data.ids %}x{% endfor %}", "x".repeat(700)),
        ("{% for id in data.others if id not in data.ids %}x{% endfor %}", "x".repeat(700)),
        ("{% for l in data.lines %}{{ (l.p * l.q * 1.19) | round(2) }}{% endfor %}", "71.36".repeat(10_000)),
        ("{% for n in range(360) %}{{ (1 + 0.0425 / 12) ** n < 4 }}{% endfor %}", "true".repeat(360)),
    ] {
        assert_eq!(previews.render(json!(source), &data.to_string()), Ok(format!("\"{expected}\"")), "{source}");
    }
}

#[test]
fn what_fails_on_every_event_is_neither_previewed_nor_saved() {
    let previews = Previews::start();
    for (source, words) in [
        ("{{ payload.id }}", "`data.id`"),
        ("{{ 1e400 }}", "overflow"),
        ("{{ data.a | round(2, 'up') }}", "common, ceil or floor"),
        ("{{ data.a | sum(atribute='x') }}", "atribute"),
        ("{{ '%.2q' | format(data.a) }}", "bad `%`"),
    ] {
        let saved = previews.server.post(&previews.hook.path, json!({"template": source}));
        let message = saved.refused(400, "invalid_value", "template");
        assert!(message.contains(words), "{source}: {message}");
        assert_eq!(previews.render(json!(source), "{}"), Err(message));
    }
}

#[test]
fn a_template_gives_the_right_number_or_an_error() {
    let data = r#"{"long":[0.12345678901234567890123,1],"fax":null,"vast":1e300,"two":2.0,
        "lines":[{"p":"10.10"},{"p":9.5},{},{"p":100}]}"#;
    let cases = [
        ("(19.99 * 100) | int", Ok("1999")),
        ("[10.10, 20.20] | sum", Ok("30.3")),
        ("[1.015 | round(2), 2.5 | round, -2.5 | round, 25 | round(-1)]", Ok("[1.02,3.0,-3.0,30]")),
        ("[data.long | first, data.long | min] | unique", Ok("[0.12345678901234567890123]")),
        (
            "[4 / 2, 1 / 3, (100 / 30 * 3) | int, 2 ** -2, 9 ** 0.5]",
            Ok("[2.0,0.3333333333333333333333333333,10,0.25,3.0]"),
        ),
        (
            "[(1.005 ** 360) | round(6), 1_000.5, 0.10000000000000000001]",
            Ok("[6.022575,1000.5,0.10000000000000000001]"),
        ),
        ("9223372036854775807 + 1", Ok("9223372036854775808")),
        ("['9.00' > 100, '9.00' > '100', 'b' > 'a', [1, '10'] > [1, 9]]", Ok("[false,false,true,true]")),
        ("['19.90' * 2, '1.5' + '2', '030' + '12', 'a' + 'b', 'ab' * 2]", Ok(r#"[39.8,3.5,"03012","ab","abab"]"#)),
        ("['+5.00' + '2.00', '05.00' + '2', '+49' + '30']", Ok(r#"[7.0,7.0,"+4930"]"#)),
        ("[[1] + [2], [0] * 2, '1' ~ '2']", Ok(r#"[[1,2],[0,0],"12"]"#)),
        ("['1.10' == 1.1, '1.10' == '1.1', {'a': [1.0]} == {'a': [1]}, data.none == 0]", Ok("[true,false,true,false]")),
        ("'2026-03-02T09:30:00+02:00' < '2026-03-02T08:00:00Z'", Ok("true")),
        ("data.lines | sort(attribute='p') | map(attribute='p')", Ok(r#"[null,9.5,"10.10",100]"#)),
        ("[data.lines | sum('p'), (data.lines | min(attribute='p')).p]", Ok("[119.6,9.5]")),
        ("{'a': '10', 'b': 9.5} | dictsort(by='value')", Ok(r#"[["b",9.5],["a","10"]]"#)),
        ("[1, 1.0, '007', '7', 'A', 'a'] | unique", Ok(r#"[1,"007","7","A"]"#)),
        ("['a', 'b', 'c'][data.two] ~ range(4 / 2) ~ ('abc' | truncate(data.two, end=''))", Ok(r#""c[0,1]ab""#)),
        ("[{1.5: 'a'}[1.50], 1.50 in {1.5: 'a'}, 1 in data.fax]", Ok(r#"["a",true,false]"#)),
        ("[data.two is even, 0.3 is divisibleby(0.1), data.two is float, 'a' is odd]", Ok("[true,true,true,false]")),
        ("['x' | int(5), data.fax | int, 'ff' | int(0, 16), '7' | float, 0.0 | bool]", Ok("[5,0,255,7.0,false]")),
        (
            "'%s %.2f %+d %03d %-5.1f|%x %c %%' | format(data.long[0], 1.005, '7', -2.0, 0.25, '255', 65)",
            Ok(r#""0.12345678901234567890123 1.01 +7 -02 0.3  |ff A %""#),
        ),
        ("'%s %s' | format(1)", Err("lacks an argument")),
        ("'%g %g %G %.3g' | format(1.50, 0.00001234, 1e10, 99.96)", Ok(r#""1.5 1.234e-05 1E+10 100""#)),
        ("'%(a).1f %(b)3s' | format(a=0.25, b=true)", Ok(r#""0.3 true""#)),
        ("'%d' | format(19.99)", Err("whole number")),
        ("data.none < 5", Err("an absent value cannot be compared with a number; give it a default")),
        ("data.fax >= 0", Err("null cannot be compared")),
        ("data.lines | selectattr('p', 'lt', 10)", Err("an absent value cannot be compared")),
        ("'N/A' > '250.00'", Err("cannot be compared")),
        ("'' * 2", Err("needs a number")),
        ("'NaN' | float", Err("needs a number")),
        ("1 / 0.0", Err("division by zero")),
        ("(-8) ** 0.5", Err("no root")),
        ("data.vast * data.vast", Err("overflow")),
        ("1 / data.vast / data.vast", Err("overflow")),
        ("'1e999999999' | int", Err("overflow")),
        ("7 ** 999999999", Err("overflow")),
        ("range(99999) | map('round', 300) | length", Err("too many steps")),
    ];
    Previews::start().assert_results(data, &cases);
}

#[test]
fn date_reads_what_the_api_reads_and_knows_named_zones() {
    let cases = [
        ("'2026-03-02' | date('%d %b')", Ok(r#""02 Mar""#)),
        ("'2026-03-02' | date('%F %R', 'America/New_York')", Ok(r#""2026-03-02 00:00""#)),
        ("'2026-09-06' | date('%F %R', 'America/Santiago')", Ok(r#""2026-09-06 01:00""#)),
        ("'2026-03-02 08:00:00+00' | date('%R %Z', 'Europe/Berlin')", Ok(r#""09:00 CET""#)),
        ("'2026-07-02T08:00:00Z' | date('%R%:z', zone='Europe/Berlin')", Ok(r#""10:00+02:00""#)),
        ("data.at | date('%FT%T%.9f')", Ok(r#""2026-03-02T22:30:00.123456789""#)),
        ("-86400 | date('%F')", Ok(r#""1969-12-31""#)),
        ("true | date('%F')", Err("not a time")),
        ("'20260302' | date('%F')", Err("a date or Unix seconds")),
        ("'2026-03-02 08:00' | date('%F')", Err("no time zone")),
        ("0 | date('%F', 'Berlin')", Err("Europe/Berlin")),
    ];
    Previews::start().assert_results(r#"{"at":1.772490600123456789e9}"#, &cases);
}
