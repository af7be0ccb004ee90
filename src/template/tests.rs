use std::time::Duration;

use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;
use crate::model::{
    event::draft::{Lifetime, tests::draft},
    time::Timestamp,
};

const DATA: &str = r#"{"id":7,"total":10.50,"huge":123456789012345678901234567890123456789012345,"tiny":1e-7,"paid":true,"fax":null,"name":"Zo\u00eb \"Z\"","prices":[1.10,2.0,3],"lines":[{"sku":"a","price":1.10},{"sku":"b","price":20}]}"#;

fn compile(template: &str) -> Result<Renderer> {
    Renderer::new(&serde_json::from_str(template).unwrap(), Marking::Off)
}

fn render(template: &str, data: &str) -> Result<String, String> {
    let event = draft(data).render(1, &Lifetime::new(Timestamp(0), Duration::ZERO));
    compile(template).map_err(|error| error.message)?.render(&event, "the-delivery")
}

fn one_string(source: &str, data: &str) -> Result<String, String> {
    render(&json!(source).to_string(), data)
}

#[test]
fn one_expression_gives_its_value_and_any_other_string_text() {
    for (source, expected) in [
        ("{{ data.total }}", "10.50"),
        ("{{data.huge}}", "123456789012345678901234567890123456789012345"),
        ("{{ data['tiny'] }}", "1e-7"),
        ("{{ data.paid }}", "true"),
        ("{{ data.lines }}", r#"[{"sku":"a","price":1.10},{"sku":"b","price":20}]"#),
        ("{{ data.prices[-3] }}", "1.10"),
        ("{{ data.no.such[3].member }}", "null"),
        ("{{ data.fax.number }}", "null"),
        ("{{ nothing }}", "null"),
        ("{{ data.none | default(data.total) }}", "10.50"),
        ("{{ {'sum': data.total, 'of': [data.id, data.none]} }}", r#"{"sum":10.50,"of":[7,null]}"#),
        ("{{ data.total * 2 }}", "21.0"),
        ("{{ data.total > 10 and data.total == 10.5 and data.total is number }}", "true"),
        ("{{ data.lines | selectattr('price', 'gt', 2) | map(attribute='sku') }}", r#"["b"]"#),
        ("{{ data.lines | map(attribute='price') | sum | round(2) }}", "21.1"),
        ("{{ [data.total, 1] | max }}", "10.50"),
        ("{{ data.lines | sort(attribute='price', reverse=true) | first }}", r#"{"sku":"b","price":20}"#),
        ("{{ event.type }}/{{ event.data.id }}/{{ deliveryId }}", r#""order.paid/7/the-delivery""#),
        (" {{ data.id }}\n", r#"" 7\n""#),
        (
            "{{ data.name }}: {{ data.total }} {{ data.paid }} [{{ data.fax }}{{ data.a.b }}]",
            r#""Zoë \"Z\": 10.50 true []""#,
        ),
        ("{{ data.total ~ data.fax ~ data.paid }}", r#""10.50true""#),
        (
            "{% for price in data.prices if price > 1.5 %}{{ price }}{{ ', ' if not loop.last }}{% endfor %}",
            r#""2.0, 3""#,
        ),
        ("{% for key, value in data.lines[0] | items %}{{ key }};{% break %}{% endfor %}", r#""sku;""#),
        ("{% for line in data.none %}x{% else %}none{% endfor %}", r#""none""#),
        ("{% set t = data.total %}{% set b %}{{ t }}{% endset %}{{ b }} {{ t + 1 }}", r#""10.50 11.5""#),
        ("{{ data.prices | join(' ') }}; {{ data.lines | join('+', attribute='price') }}", r#""1.10 2.0 3; 1.10+20""#),
        ("{{ data.fax | upper }}{{ data.name | truncate(5) }}{{ '%05.1f' | format(data.total) }}", r#""Zo...010.5""#),
        (
            "{{ [data.lines[0], []] | tojson(indent=1) }}",
            r#""[\n {\n  \"sku\": \"a\",\n  \"price\": 1.10\n },\n []\n]""#,
        ),
        ("{{ [data.fax | length, data.fax | first, 'a' in data.fax, data.fax | sum] }}", "[0,null,false,0]"),
        ("{{ [data.none | round(2), data.fax | abs, data.none | dictsort, data.none[:5]] }}", r#"[null,null,[],""]"#),
        ("{{ '%s/%s' | format(data.paid, data.fax) }} {{ data.paid | urlencode }}", r#""true/ true""#),
        ("{{ data.name | truncate(3, true, '…') }}", r#""Zo…""#),
        ("{% with a = 1 %}{% for p in data.prices %}{{ p }}{% break %}{% endfor %}{% endwith %}", r#""1.10""#),
    ] {
        assert_eq!(one_string(source, DATA).as_deref(), Ok(expected), "{source}");
    }
}

#[test]
fn keys_and_other_values_stand_as_written_and_strings_share_no_names() {
    let template = r#"{ "{{ a }}": [1.50, null, "plain", "{% set a = 1 %}{{ a }}", "{{ a }}"], "b": {} }"#;
    assert_eq!(render(template, DATA).unwrap(), r#"{"{{ a }}":[1.50,null,"plain","1",null],"b":{}}"#);
}

#[test]
fn an_object_with_for_and_do_gives_a_list() {
    for (template, expected) in [
        (
            json!({"$for": "line in data.lines", "$do": {"n": "{{ loop.index }}", "p": "{{ line.price }}"}}),
            r#"[{"n":1,"p":1.10},{"n":2,"p":20}]"#,
        ),
        (
            json!({"a": {"$do": "{{ p }}", "$for": "p in data.prices if p > 1.5"}, "b": "{{ p }}"}),
            r#"{"a":[2.0,3],"b":null}"#,
        ),
        (
            json!({"$for": "l in data.lines", "$do": {"$for": "n in range(2)", "$do": "{{ l.sku }}{{ n }}"}}),
            r#"[["a0","a1"],["b0","b1"]]"#,
        ),
        (json!({"$for": "k, v in data.lines[0] | items", "$do": ["{{ k }}", 1]}), r#"[["sku",1],["price",1]]"#),
        (json!([{"$for": "a in data.none", "$do": 1}, {"$for": "a in data.fax", "$do": 1}]), "[[],[]]"),
        (json!({"$for": "a in b", "$do": 1, "c": 2}), r#"{"$for":"a in b","$do":1,"c":2}"#),
        (json!({"$for": 1, "$do": 2}), r#"{"$for":1,"$do":2}"#),
    ] {
        assert_eq!(render(&template.to_string(), DATA).as_deref(), Ok(expected), "{template}");
    }
    for each in [
        "",
        "for a in data",
        "{{ data }}",
        "a in b recursive",
        "a in b %}x{% endfor %}{% for c in d",
        "a in b %}{% else %}x",
        "loop in b",
    ] {
        let error = compile(&json!({"a": {"$for": each, "$do": 1}}).to_string()).err().unwrap();
        assert!(
            error.param.as_deref() == Some("template.a.$for") && error.message.contains("line in data.lines"),
            "{each}: {error}"
        );
    }
    let failure = render(r#"{"a":{"$for":"a in data.id","$do":1}}"#, DATA).unwrap_err();
    assert!(failure.starts_with("the template failed at template.a.$for"), "{failure}");
    let deepest = (0..31).fold(json!("{{ a }}"), |body, _| json!({"$for": "a in [1]", "$do": body}));
    assert!(render(&deepest.to_string(), DATA).unwrap().contains("[[1]]"));
}

#[test]
fn times_and_texts_are_converted() {
    let data = r#"{"at":"2026-03-02T23:30:00.5+01:00","unix":1772490600,"millis":1772490600000,"fax":null}"#;
    for (source, expected) in [
        ("{{ data.at | date('%d %b %Y, %H:%M %Z') }}", Ok(r#""02 Mar 2026, 22:30 UTC""#)),
        ("{{ data.unix | date('%F %R%:z', '+02:00') }}", Ok(r#""2026-03-03 00:30+02:00""#)),
        ("{{ (data.millis / 1000) | date('%R', offset='-05:30') }}", Ok(r#""17:00""#)),
        (
            "{{ [data.none | date('%F'), data.fax | date('%F'), '1.25' | date('%s%.3f')] }}",
            Ok(r#"[null,null,"1.250"]"#),
        ),
        ("{{ 'Zoë?>' | b64encode }} {{ 'Wm_Dqz8-' | b64decode }} {{ 'YQ' | b64decode }}", Ok(r#""Wm/Dqz8+ Zoë?> a""#)),
        ("{{ ('abc' | sha256)[:16] }} {{ [1] | map('b64encode') | first }}", Ok(r#""ba7816bf8f01cfea MQ==""#)),
        ("{{ data.millis | date('%F') }}", Err("divide it by 1000")),
        ("{{ 'tomorrow' | date('%F') }}", Err("is not a time")),
        ("{{ data.at | date('%Q') }}", Err("unknown code")),
        ("{{ data.at | date('%F', 'Europe/Atlantis') }}", Err("+02:00")),
        ("{{ '!' | b64decode }}", Err("not Base64")),
        ("{{ '/w==' | b64decode }}", Err("not UTF-8")),
    ] {
        match (one_string(source, data), expected) {
            (Err(error), Err(words)) => assert!(error.contains(words), "{source}: {error}"),
            (rendered, expected) => assert_eq!(rendered.as_deref().map_err(String::as_str), expected, "{source}"),
        }
    }
}

#[test]
fn a_mistake_says_what_to_write() {
    let mistakes = |template: &Value| super::mistakes(&serde_json::from_str(&template.to_string()).unwrap()).unwrap();
    for (template, words) in [
        (json!({"id": "{{ payload.id }}"}), "`data.id`"),
        (json!("{% for a in data %}{% endfor %}{{ a }}"), "`data.a`"),
        (json!("{{ null }}"), "`none`"),
        (json!("{{ data.at | date('YYYY') }}"), "%Y"),
        (json!("{{ total }}"), "`data.total`"),
        (json!("{{ customer.name }}"), "`data.customer.name`"),
        (json!("{{ event_type }}"), "`event.type`"),
        (json!("{{ event.created_on }}"), "`event.createdOn`"),
        (json!("{{ event.payload.id }}"), "`data`"),
        (json!(["{% set a = 1 %}{{ a }}", "{{ a }}"]), "`data.a`"),
        (json!(r#"{ "id": "{{ data.id }}" }"#), "send the JSON itself"),
        (json!({"{{ data.id }}": 1}), "keys are not rendered"),
        (json!({"a": "${data.id}"}), "{{ data.id }}"),
        (json!([{"$for": "a in data.lines", "do": 1}]), "exactly these two keys"),
    ] {
        let [Mistake::Certain(message) | Mistake::Probable(message)] = &mistakes(&template)[..] else {
            panic!("{template} has not one mistake");
        };
        assert!(message.contains(words), "{template}: {message}");
    }
    for template in [
        json!("[{{ event.type }}] {{ event.entityId }} {{ deliveryId }} {{ dict(a=range(2)) }}"),
        json!(
            "{% for k, v in data | items %}{{ k }}{{ v.a }}{{ loop.index }}{% endfor %}{% with a = 1 %}{{ a }}{% endwith %}"
        ),
        json!({"$for": "event in data.events if event.ok", "$do": "{{ event.name }}"}),
    ] {
        assert!(mistakes(&template).is_empty(), "{template}");
    }
}

#[test]
fn a_fault_names_its_place() {
    for (source, words) in [
        ("fine\n{{ data.a b }}", "line 2, column 11: syntax error"),
        ("{{ data.a", "syntax error"),
        ("{{ 'é", "syntax error"),
        ("{{ data | uper }}", "did you mean `upper`"),
        ("{{ data.at | date }}", "needs a format"),
        ("{{ data.at | date('%Q') }}", "unknown code"),
        ("{{ data.at | date('%F', zone='Europe/Pariss') }}", "+02:00"),
        ("{{ data | safe }}", "no filter `safe`"),
        ("{{ data is prime }}", "no test `prime`"),
        ("{{ data.items() }}", "`value | items`"),
        ("{% include 'a' %}", "unknown statement include"),
        ("{% macro a() %}{% endmacro %}", "unknown statement macro"),
        ("{{ data.a.startswith('a') }}", "`value is startingwith(…)`"),
        ("{{ data | map('uper') }}", "did you mean `upper`"),
        ("{% for a in data %}{% set b %}{% if a %}{% continue %}{% endif %}{% endset %}{% endfor %}", "cannot leave"),
        ("{% for a in data %}{% with b = 1 %}{% break %}{% endwith %}{% endfor %}", "cannot leave"),
        ("{{ debug() }}", "only functions"),
    ] {
        let error = compile(&json!({"a": [1, {"b": source}]}).to_string()).err().unwrap();
        assert_eq!(error.param.as_deref(), Some("template.a[1].b"));
        assert!(error.message.contains(words), "{source}: {error}");
    }
    let failure = render(r#"{"a":"{{ data.id }}","b":["{{ data.name + 1 }}"]}"#, DATA).unwrap_err();
    assert!(failure.starts_with("the template failed at template.b[0]: `+` needs a number"), "{failure}");
    assert!(compile(&json!("x".repeat(16 << 10)).to_string()).err().unwrap().message.contains("16 KiB"));
    assert!(compile(r#"{"a":1e999}"#).is_err() && compile(r#""\ud800""#).is_err());
}

#[test]
fn following_a_path_for_each_item_is_paid_for() {
    for source in [
        "{{ ('a' * 200000) | join(attribute='x.' * 128) }}",
        "{{ ('a' * 2000000) | selectattr('0.0') }}",
        "{{ ([[1]] * 1000) | map(attribute='0.0.' * 200) }}",
    ] {
        assert!(one_string(source, "{}").is_err(), "{source}");
    }
}

#[test]
fn nothing_overflows_the_stack() {
    let chain = |start: &str, link: &str, count, end: &str| format!("{start}{}{end}", link.repeat(count));
    for count in [10, 60, 79, 120, 149, 250, 400, 1500] {
        for source in [
            chain("{{ ", "-", count, "1 }}"),
            chain("{{ ", "not ", count, "1 }}"),
            chain("{{ 1", "+1", count, " }}"),
            chain("{{ data", ".a", count, " }}"),
            chain("{{ data", "|e", count, " }}"),
            chain("{{ 1", " if 1 else 1", count, " }}"),
            chain(&chain("{{ ", "[", count, ""), "]", count, " }}"),
            chain("{% if 0 %}", "{%elif 0%}", count, "{% endif %}"),
            chain(&chain("", "{%for a in [1]%}", count, ""), "{%endfor%}", count, ""),
            chain(&chain("", "{%set a%}", count, "{{ [[[[[[[[[[[[1]]]]]]]]]]]] }}"), "{%endset%}", count, ""),
            chain("", "{%set a=[a]%}", count, "{{ a }}"),
            chain("{{ 'a' | map(", "'map',", count, "'upper') }}"),
        ] {
            let rendered = one_string(&source, "{}");
            assert!(count > 10 || rendered.is_ok(), "{source}: {rendered:?}");
        }
    }
}

#[test]
fn an_event_is_parsed_only_as_far_as_the_template_looks() {
    let data = json!({"few": [1], "many": vec![0; 2 * MAX_PARSED_VALUES]}).to_string();
    assert_eq!(render(r#"["{{ data.few[0] }}","{{ data.many }}"]"#, &data).unwrap().len(), 4 * MAX_PARSED_VALUES + 5);
    assert!(one_string("{{ data.many[0] }}", &data).unwrap_err().contains("100000 values"));
}

#[test]
fn only_a_template_without_loops_or_repetition_counts_as_quick() {
    let event = draft(DATA).render(1, &Lifetime::new(Timestamp(0), Duration::ZERO));
    let passes = |source: &str| compile(&json!(source).to_string()).unwrap().passes(&event);
    assert_eq!(passes("{{ (data.total * data.id * 0.19) | round(2) }}"), Some(19));
    for factor in ["data.name", "event.data.prices", "deliveryId", "data.lines[0].sku", "(data.name + 'a')"] {
        assert_eq!(passes(&format!("{{{{ 9 * {factor} }}}}")), None, "{factor}");
    }
    assert_eq!(passes("{{ data.a }} and {{ data.b | default('') | upper }}"), Some(4));
    for source in
        ["{% for a in data %}{% endfor %}", "{{ 'a' * 9 }}", "{{ range(9) }}", "{{ data.a | replace('', data.a) }}"]
    {
        assert_eq!(passes(source), None, "{source}");
    }
}

proptest! {
    #![proptest_config(crate::model::seeded())]

    #[test]
    fn no_event_text_changes_the_structure(text in r#"(\{\{ data \}\}|\{% raw %\}|","x":"|\\u0022|[\x00-\x1f"\\{}\[\],:\u{2028}]|\PC){0,12}"#) {
        let template = json!({"a": "<{{ data.t }}>", "b": ["{{ data.t }}", {"c": "{{ data.o }}"}], "d": "{% for k in data.o %}{{ k }}{% endfor %}"});
        let rendered = render(&template.to_string(), &json!({"t": text, "o": {&text: text}}).to_string()).unwrap();
        let expected = json!({"a": format!("<{text}>"), "b": [text, {"c": {&text: text}}], "d": text});
        prop_assert_eq!(serde_json::from_str::<Value>(&rendered).unwrap(), expected);

        let each = json!({"k": "{{ k }}", "b": "<{{ k | b64encode | b64decode }}>", "d": "{{ 0 | date(k | replace('%', '%%')) }}"});
        let template = json!({"$for": "o in data.list", "$do": {"$for": "k in o", "$do": each}});
        let rendered = render(&template.to_string(), &json!({"list": [{&text: 1}, [&text]]}).to_string()).unwrap();
        let item = json!([{"k": text, "b": format!("<{text}>"), "d": text}]);
        prop_assert_eq!(serde_json::from_str::<Value>(&rendered).unwrap(), json!([item, item]));
    }
}
