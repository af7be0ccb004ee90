//! Which addresses a hook may reach. Pure.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::LazyLock,
};

use ipnet::IpNet;

/// IANA's special-purpose ranges that are not globally reachable, and multicast.
/// IPv6 outside 2000::/3 needs no entry: none of it is public.
static NOT_PUBLIC: LazyLock<Vec<IpNet>> = LazyLock::new(|| {
    "0.0.0.0/8 10.0.0.0/8 100.64.0.0/10 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.0.0.0/24 192.0.2.0/24 \
     192.88.99.0/24 192.168.0.0/16 198.18.0.0/15 198.51.100.0/24 203.0.113.0/24 224.0.0.0/3 \
     168.63.129.16/32 2001::/23 2001:db8::/32 2002::/16 3fff::/20"
        .split_whitespace()
        .filter_map(|network| network.parse().ok())
        .collect()
});

#[derive(Clone, Debug, Default)]
pub struct AddressPolicy {
    /// Networks that the operator allows although they are not public.
    pub allowed: Vec<IpNet>,
}

impl AddressPolicy {
    pub fn allows(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        is_public(address) || self.allowed.iter().any(|network| network.contains(&address))
    }
}

fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V6(address) if let Some(translated) = nat64_target(address) => is_public(translated.into()),
        IpAddr::V6(address) if address.segments()[0] >> 13 != 1 => false,
        _ => !NOT_PUBLIC.iter().any(|network| network.contains(&address)),
    }
}

/// On an IPv6-only network, every IPv4 receiver has an address in 64:ff9b::/96.
fn nat64_target(address: Ipv6Addr) -> Option<Ipv4Addr> {
    (address.segments()[..6] == [0x64, 0xff9b, 0, 0, 0, 0]).then(|| Ipv4Addr::from_bits(address.to_bits() as u32))
}

pub fn refusal(what: &str) -> String {
    format!("{what} is not a public address; the operator can permit it with --allow-destinations")
}

/// A CIDR or a single address.
pub fn parse_network(text: &str) -> Result<IpNet, String> {
    let text = text.trim();
    let single = || text.trim_matches(['[', ']']).parse::<IpAddr>().map(|address| address.to_canonical().into());
    text.parse()
        .or_else(|_| single())
        .map_err(|_| "expected an address or a CIDR, such as 127.0.0.1 or 10.0.0.0/8".into())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn allows(allowed: &[&str], address: &str) -> bool {
        let policy = AddressPolicy { allowed: allowed.iter().map(|network| parse_network(network).unwrap()).collect() };
        policy.allows(address.parse().unwrap())
    }

    #[test]
    fn only_public_addresses_pass() {
        let refused = "0.0.0.0 10.1.2.3 100.64.0.1 100.127.255.255 127.0.0.1 169.254.169.254 172.31.0.1 192.0.0.192 \
            192.0.2.1 192.88.99.1 192.168.0.1 198.19.0.1 198.51.100.1 203.0.113.1 224.0.0.1 255.255.255.255 \
            168.63.129.16 :: ::1 ::127.0.0.1 ::ffff:10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 100::1 2001::1 2001:db8::1 \
            2002:7f00:1:: 3fff::1 fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1";
        for address in refused.split_whitespace() {
            assert!(!allows(&[], address), "{address}");
        }
        for address in ["1.1.1.1", "100.128.0.0", "172.32.0.1", "223.255.255.254", "2606:4700::1", "64:ff9b::101:101"] {
            assert!(allows(&[], address), "{address}");
        }
    }

    #[test]
    fn the_allow_list_opens_exactly_its_ranges() {
        let list = ["10.1.0.0/16", " 127.0.0.1", "[::1]"];
        assert!(["10.1.255.1", "127.0.0.1", "::ffff:127.0.0.1", "::1"].iter().all(|address| allows(&list, address)));
        assert!(!["10.2.0.1", "127.0.0.2", "64:ff9b::7f00:1"].iter().any(|address| allows(&list, address)));
    }

    proptest! {
        #![proptest_config(crate::model::seeded())]

        #[test]
        fn no_ipv6_spelling_changes_the_verdict_for_the_better(
            first in prop::sample::select(vec![0_u8, 8, 10, 100, 127, 169, 172, 192, 224]), rest: [u8; 3],
        ) {
            let policy = AddressPolicy::default();
            let plain = Ipv4Addr::new(first, rest[0], rest[1], rest[2]);
            let verdict = policy.allows(plain.into());
            prop_assert!(!(verdict && (plain.is_private() || plain.is_loopback() || plain.is_link_local() || plain.is_multicast())));
            let bits = u128::from(plain.to_bits());
            let embedded = |bits: u128| policy.allows(Ipv6Addr::from_bits(bits).into());
            prop_assert_eq!((embedded(0xffff << 32 | bits), embedded(0x0064_ff9b << 96 | bits)), (verdict, verdict));
            prop_assert!(!embedded(bits) && !embedded(0x2002 << 112 | bits << 80));
        }
    }
}
