//! Verifies a response against the canister's certified data, with DFINITY's own crate.
//!
//! That crate trusts the sizes and the nesting of its input. A canister writes that input, so it is
//! bounded here first.

use std::io::{self, Read};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use candid::{Nat, Principal};
use flate2::read::{DeflateDecoder, GzDecoder};
use ic_certification_4::LookupResult;
use ic_http_certification::{HttpRequest, HttpResponse, StatusCode};
use ic_response_verification::{
    CertificateHeader, MIN_VERIFICATION_VERSION, verify_request_response_pair,
};

use crate::auth::cbor;
use crate::clock;
use crate::limits::{MAX_CERTIFICATE_AGE, PAGE_BYTES};

const MAX_TREE_DEPTH: usize = 256;
/// The longest valid expression has 7.
const MAX_EXPRESSION_BRACKETS: usize = 32;

pub type Headers = Vec<(String, String)>;

/// What a response is verified against.
pub struct Check {
    pub canister: Principal,
    /// The argument that the canister got.
    pub request: Vec<u8>,
    pub root_key: Vec<u8>,
}

impl Check {
    /// Returns the headers that may be passed on, and the certificate's time.
    pub fn verify(
        &self,
        status: StatusCode,
        mut headers: Headers,
        body: &[u8],
    ) -> Result<(Headers, u64), String> {
        // Of a repeated header, the crate reads the last.
        let header = |wanted| {
            let mut all = headers.iter().rev();
            all.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.as_str())
        };
        let certificate =
            parse_certificate(header("ic-certificate").ok_or("it has no certificate")?)?;
        let brackets =
            header("ic-certificateexpression").unwrap_or_default().matches(['(', '[', '{']);
        if brackets.count() > MAX_EXPRESSION_BRACKETS {
            return Err("its certificate expression is nested too deeply".to_owned());
        }
        if certificate.version == 1 {
            check_unzipped_size(header("content-encoding"), body)?;
        }

        let request: HttpRequest =
            candid::decode_one(&self.request).map_err(|it| it.to_string())?;
        let response = HttpResponse::builder().with_status_code(status).with_body(body);
        let verified = verify_request_response_pair(
            request,
            response.with_headers(headers.clone()).build(),
            self.canister.as_slice(),
            clock::now().into(),
            MAX_CERTIFICATE_AGE.as_nanos(),
            &self.root_key,
            MIN_VERIFICATION_VERSION,
        );
        match (certificate.version, verified.map_err(|it| it.to_string())?.response) {
            // Version 1 certifies only the body.
            (1, _) if status.is_redirection() => {
                return Err("version 1 cannot certify a redirect".to_owned());
            }
            (1, _) => headers.retain(|(name, _)| !name.eq_ignore_ascii_case("cache-control")),
            (_, Some(certified)) => headers = certified.headers,
            // The canister has certified that this response needs no certification.
            (_, None) => {}
        }
        Ok((headers, time_of(&certificate).ok_or("its certificate has no time")?))
    }
}

fn parse_certificate(header: &str) -> Result<CertificateHeader, String> {
    for (name, value) in header.split(',').filter_map(|field| field.trim().split_once('=')) {
        if ["certificate", "tree", "expr_path"].contains(&name) {
            let bytes = STANDARD_NO_PAD.decode(value.trim_matches([':', '=']));
            let bytes = bytes.map_err(|_| format!("its `{name}` is not Base64"))?;
            cbor::check_shape(&bytes, MAX_TREE_DEPTH)
                .map_err(|cause| format!("its `{name}`: {cause}"))?;
        }
    }
    let parsed = CertificateHeader::from(header).map_err(|cause| cause.to_string())?;
    match parsed.certificate.delegation {
        Some(_) => Err("its certificate is from another subnet".to_owned()),
        None => Ok(parsed),
    }
}

fn check_unzipped_size(encoding: Option<&str>, body: &[u8]) -> Result<(), String> {
    let unzipped: Box<dyn Read> = match encoding {
        Some("gzip") => Box::new(GzDecoder::new(body)),
        Some("deflate") => Box::new(DeflateDecoder::new(body)),
        _ => return Ok(()),
    };
    match io::copy(&mut unzipped.take(PAGE_BYTES as u64 + 1), &mut io::sink()) {
        Ok(bytes) if bytes <= PAGE_BYTES as u64 => Ok(()),
        Ok(_) => Err(format!("its body has more than {PAGE_BYTES} bytes when unzipped")),
        Err(cause) => Err(format!("its body does not unzip: {cause}")),
    }
}

fn time_of(header: &CertificateHeader) -> Option<u64> {
    let LookupResult::Found(mut leb128) = header.certificate.tree.lookup_path([b"time"]) else {
        return None;
    };
    Nat::decode(&mut leb128).ok()?.0.try_into().ok()
}
