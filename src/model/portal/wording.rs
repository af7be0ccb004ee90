//! Adapts error messages for customers.

/// Removes the parts that only the operator can act on: flags, and advice about the admin or the server's log.
pub fn for_customers(message: &str) -> String {
    let is_for_operators =
        |clause: &str| ["--", "admin", "operator", "server's log"].iter().any(|word| clause.contains(word));
    let mut plain = message.to_owned();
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
            ("an org has at most 2 hooks (--max-hooks); delete one", "an org has at most 2 hooks; delete one"),
            (
                "::1 is not a public address; the operator can permit it with --allow-destinations",
                "::1 is not a public address",
            ),
            ("the admin made this org dormant; only the admin can lift that", "your provider made this org dormant"),
        ] {
            assert_eq!(super::for_customers(message), plain);
        }
    }
}
