//! The choice of a profile. Those that imitate one product's webhooks concern few customers, and have their own control.

use strum::IntoEnumIterator;

use crate::{console::ui::form::Form, destinations::Kind, model::hook::profile::Profile};

/// If it is set, it overrides `profile`.
pub const RARE_PROFILE: &str = "rareProfile";
const RARE: [Profile; 4] = [Profile::Certn, Profile::Hostbill, Profile::Hubject, Profile::Openprovider];

pub fn profile_name(profile: Profile) -> &'static str {
    match profile {
        Profile::Standard => "Standard Webhooks",
        Profile::Stripe => "Like Stripe",
        Profile::Github => "Like GitHub",
        Profile::Svix => "Like Svix",
        Profile::Cloudevents => "CloudEvents",
        Profile::Certn => "Like Certn",
        Profile::Hostbill => "Like HostBill",
        Profile::Hubject => "Like Hubject",
        Profile::Openprovider => "Like Openprovider",
        Profile::Slack => "Slack",
        Profile::Discord => "Discord",
        Profile::Teams => "Teams",
    }
}

/// The values and labels of the rare profiles, or of the common ones.
pub fn choices(is_rare: bool) -> Vec<(&'static str, &'static str)> {
    let is_offered = |profile: &Profile| Kind::chosen_by(*profile).is_none() && RARE.contains(profile) == is_rare;
    let offered = Profile::iter().filter(is_offered).map(|profile| (profile.into(), profile_name(profile)));
    is_rare.then_some(("", "No")).into_iter().chain(offered).collect()
}

pub fn fill(form: Form, profile: Profile) -> Form {
    if RARE.contains(&profile) { form.with(RARE_PROFILE, profile.to_string()) } else { form }
}

pub fn chosen(form: &Form) -> Option<&str> {
    form.text(RARE_PROFILE).or(form.text("profile"))
}
