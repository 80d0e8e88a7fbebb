//! Where a method reads the time, the balance, the caller or a certificate.

use host_runtime::Input;
use serde::Serialize;

use super::study::Study;
use super::symbols::Stack;
use super::tally::{Method, Pinned, Site};

#[derive(PartialEq, Serialize)]
pub struct ReadSite {
    pub input: &'static str,
    /// Another than the method's own, in a composite query.
    pub canister: String,
    pub system_call: &'static str,
    #[serde(flatten)]
    pub frames: Stack,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pin: Option<Pinned>,
}

impl ReadSite {
    pub fn list(study: &Study, method: &Method, wanted: impl Fn(&Site) -> bool) -> Vec<Self> {
        let mut places = Vec::<Self>::new();
        for site in method.sites.iter().filter(|site| wanted(site)) {
            let input = match site.read.input {
                Input::Time => "time",
                Input::Balance => "balance",
                Input::Caller => "caller",
                Input::Certificate => "certificate",
                _ => continue,
            };
            // Asking for a size and then for a copy is one read to the developer.
            if !places
                .iter()
                .any(|place| place.input == input && place.frames.stack == site.stack.stack)
            {
                let (canister, frames) = (study.name(site.read.canister), site.stack.clone());
                let (system_call, pin) = (site.read.function, site.pin.clone());
                places.push(Self { input, canister, system_call, frames, pin });
            }
        }
        places
    }
}
