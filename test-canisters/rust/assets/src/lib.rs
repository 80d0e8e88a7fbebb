//! Serves certified files over HTTP, so its replies depend on the data certificate.

use std::cell::RefCell;

use ic_asset_certification::{Asset, AssetConfig, AssetRouter};
use ic_cdk::api::{certified_data_set, data_certificate};
use ic_cdk::{init, post_upgrade, query, trap, update};
use ic_http_certification::{HttpRequest, HttpResponse};
use serde_bytes::ByteBuf;

const INDEX: &str = "/index.html";

thread_local! {
    static ROUTER: RefCell<AssetRouter<'static>> = RefCell::default();
}

#[init]
fn init() {
    upload(
        INDEX.to_owned(),
        ByteBuf::from(include_bytes!("index.html")),
    );
}

/// Uploads are not saved, and the certified data must not go on vouching for them.
#[post_upgrade]
fn post_upgrade() {
    init();
}

#[query]
fn http_request(request: HttpRequest) -> HttpResponse<'static> {
    let certificate =
        data_certificate().unwrap_or_else(|| trap("no data certificate: call this as a query"));
    ROUTER
        .with_borrow(|router| router.serve_asset(&certificate, &request))
        .unwrap_or_else(|_| HttpResponse::not_found(b"Not found", vec![]).build())
}

#[update]
fn upload(path: String, content: ByteBuf) {
    let aliases = if path == INDEX { vec!["/"] } else { vec![] };
    let config = AssetConfig::File {
        path: path.clone(),
        content_type: Some(content_type(&path).to_owned()),
        headers: vec![],
        fallback_for: vec![],
        aliased_by: aliases.iter().map(|&alias| alias.to_owned()).collect(),
        encodings: vec![],
    };
    ROUTER.with_borrow_mut(|router| {
        // Otherwise the old content would stay certified beside the new.
        router.delete_assets_by_path(aliases.into_iter().chain([path.as_str()]));
        router
            .certify_assets([Asset::new(path, content.into_vec())], [config])
            .unwrap_or_else(|error| trap(error.to_string()));
        certified_data_set(router.root_hash());
    });
}

fn content_type(path: &str) -> &'static str {
    match path.rsplit_once('.') {
        Some((_, "html")) => "text/html",
        Some((_, "css")) => "text/css",
        Some((_, "js")) => "text/javascript",
        Some((_, "txt")) => "text/plain",
        _ => "application/octet-stream",
    }
}

interface::export!();
