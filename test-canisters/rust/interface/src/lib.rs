//! Puts a canister's Candid interface into its module, so that no tool has to after linking.

/// Embeds `NAME.did` as the public metadata `candid:service`, and `args` as `candid:args`.
/// Adds a test that holds both to the code.
///
/// Goes last in the crate: Candid only knows of the methods above it.
#[macro_export]
macro_rules! export {
    ($(args = $args:literal)?) => {
        ic_cdk::export_candid!();

        $crate::section!("icp:public candid:service", $crate::did!());
        $($crate::section!("icp:public candid:args", $args);)?

        #[test]
        fn the_did_file_matches_the_code() {
            use candid_parser::utils::{CandidSource::Text, service_equal};

            let (did, code) = ($crate::did!(), __export_service());
            if let Err(error) = service_equal(Text(did), Text(&code)) {
                panic!("{error}\n\nThe code exports:\n{code}");
            }
            $(assert!(did.contains(concat!("service : ", $args, " ->")));)?
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! did {
    () => {
        include_str!(concat!("../", env!("CARGO_PKG_NAME"), ".did"))
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! section {
    ($name:literal, $text:expr) => {
        #[cfg(target_arch = "wasm32")]
        const _: () = {
            #[unsafe(link_section = $name)]
            static SECTION: [u8; $text.len()] = *$text.as_bytes().first_chunk().unwrap();
        };
    };
}
