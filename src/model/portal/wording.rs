//! Adapts error messages for the console, and for customers.

/// The errors of attempts and publishes are stored in the API's words only.
const STORED_PHRASES: [(&str, &str); 2] =
    [("the hook's `successOn`", "the hook's “Success on”"), ("with POST /v1/eventTypes", "under “Event types”")];

/// The console calls an org an account, and a profile a format. Text in quotes or backticks is somebody's own, and stays
/// as it is.
pub fn for_console(message: &str) -> String {
    let message = STORED_PHRASES.iter().fold(message.to_owned(), |message, (api, own)| message.replace(api, own));
    let mut is_quoted = false;
    let word = |word: &str| {
        let was_quoted = is_quoted;
        is_quoted ^= word.matches(['"', '`']).count() % 2 == 1;
        let stem = word.trim_end_matches([';', ',', '.', ':']).trim_end_matches("'s").trim_end_matches('s');
        match stem {
            "org" | "sub-org" if !was_quoted => word.replace("org", "account"),
            "profile" if !was_quoted => word.replace("profile", "format"),
            _ => word.into(),
        }
    };
    message.split(' ').map(word).collect::<Vec<String>>().join(" ")
}

/// Removes the parts that only the operator can act on: flags, and advice about the admin or the server's log.
pub fn for_customers(message: &str) -> String {
    let is_for_operators =
        |clause: &str| ["--", "admin", "operator", "server's log"].iter().any(|word| clause.contains(word));
    let mut plain = for_console(message);
    while let Some(start) = plain.find(" (--").or(plain.find(" (from --"))
        && let Some(length) = plain[start..].find(')')
    {
        plain.replace_range(start..=start + length, "");
    }
    let mut clauses = plain.split("; ");
    let first = clauses
        .next()
        .unwrap_or_default()
        .replace("the admin token", "more rights")
        .replace("the admin", "your provider");
    [first.as_str()]
        .into_iter()
        .chain(clauses.filter(|clause| !is_for_operators(clause)))
        .collect::<Vec<_>>()
        .join("; ")
}

#[cfg(test)]
mod tests {
    #[test]
    fn flags_and_advice_for_the_operator_go() {
        for (message, plain) in [
            ("an org has at most 2 hooks (--max-hooks); delete one", "an account has at most 2 hooks; delete one"),
            (
                "::1 is not a public address; the operator can permit it with --allow-destinations",
                "::1 is not a public address",
            ),
            (
                "the admin made this org dormant; only the admin can lift that",
                "your provider made this account dormant",
            ),
            (
                r#"the org's sub-orgs, "an org here" and `org`"#,
                r#"the account's sub-accounts, "an org here" and `org`"#,
            ),
        ] {
            assert_eq!(super::for_customers(message), plain);
        }
    }
}
