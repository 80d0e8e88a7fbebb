//! A canister's response, ready to send but for its body, and a memory of those that have been verified.

use std::ops::Range;
use std::sync::Arc;

use axum::http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::certification::Check;
use super::protocol::{HOP_BY_HOP, HttpResponse};
use crate::clock;
use crate::http::Refusal;
use crate::limits::{HEAD_BYTES, MAX_CERTIFICATE_AGE, PAGE_HEADERS, VERIFIED_PAGES_BYTES};

/// What a page or one of its headers takes beside its text.
const OVERHEAD_BYTES: usize = 256;

/// Its body stays in the canister's replies, which many pages can share.
pub struct Page {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Where the start of the body is in the first reply.
    pub start: Range<usize>,
    body_bytes: usize,
    /// The time of its certificate, if it has been verified.
    certified_at: Option<u64>,
    weight: usize,
}

impl Page {
    /// `response` is decoded from `reply`, and `body` has all of its parts.
    pub fn new(
        reply: &Bytes,
        response: HttpResponse,
        body: &[Bytes],
        check: Option<Check>,
    ) -> Result<Self, String> {
        let HttpResponse { status_code, headers: given, body: start, .. } = response;
        let offset = start.first().and_then(|byte| reply.element_offset(byte)).unwrap_or(0);
        let status = StatusCode::from_u16(status_code).ok().filter(|it| !it.is_informational());
        let status =
            status.ok_or_else(|| format!("the canister answers with status {status_code}"))?;
        let head_bytes: usize = given.iter().map(|(name, value)| name.len() + value.len()).sum();
        if given.len() > PAGE_HEADERS || head_bytes > HEAD_BYTES {
            return Err(format!(
                "the canister's response has more than {PAGE_HEADERS} headers, or {HEAD_BYTES} bytes in them"
            ));
        }
        let weight = head_bytes + (given.len() + 1) * OVERHEAD_BYTES;

        let (given, certified_at) = match check {
            None => (given, None),
            Some(check) => {
                let (certified, time) =
                    check.verify(status, given, &body.concat()).map_err(|cause| {
                        format!(
                            "the canister's response fails verification: {cause}\n\
                         To see it unverified, put `.raw` after the canister's id in the host name"
                        )
                    })?;
                (certified, Some(time))
            }
        };
        let mut headers = HeaderMap::new();
        for (name, value) in given {
            let invalid = || format!("the canister's header {name:?} is not valid in HTTP");
            // From a text, this type would take only ASCII.
            let value = HeaderValue::try_from(value.into_bytes()).map_err(|_| invalid())?;
            let name = HeaderName::try_from(&name).map_err(|_| invalid())?;
            // Only the server frames the body, and says where it came from.
            let is_ours = name == CONTENT_LENGTH || name.as_str().starts_with("x-replica-");
            if !is_ours && !HOP_BY_HOP.contains(&name.as_str()) {
                headers.append(name, value);
            }
        }
        let (start, body_bytes) = (offset..offset + start.len(), length(body));
        Ok(Self { status, headers, start, body_bytes, certified_at, weight })
    }

    /// A page is verified once, but its certificate goes on ageing.
    pub fn check_age(&self) -> Result<(), Refusal> {
        match self.certified_at.map(|time| time.abs_diff(clock::now())) {
            Some(age) if u128::from(age) > MAX_CERTIFICATE_AGE.as_nanos() => {
                Err(Refusal::unavailable(format!(
                    "the response's certificate is more than {MAX_CERTIFICATE_AGE:?} old"
                )))
            }
            _ => Ok(()),
        }
    }

    /// For a partial response: where its body starts in the whole, and the length of the whole.
    pub fn range(&self) -> Option<(usize, usize)> {
        let text = self.headers.get(CONTENT_RANGE)?.to_str().ok()?.trim().strip_prefix("bytes ")?;
        let (first, (last, total)) =
            text.split_once('-').and_then(|(a, rest)| Some((a, rest.split_once('/')?)))?;
        let [first, last, total]: [usize; 3] =
            [first.parse().ok()?, last.parse().ok()?, total.parse().ok()?];
        let is_true = last < total && last.checked_sub(first)? + 1 == self.body_bytes;
        (self.status == StatusCode::PARTIAL_CONTENT && is_true).then_some((first, total))
    }
}

pub fn length(body: &[Bytes]) -> usize {
    body.iter().map(Bytes::len).sum()
}

/// Pages, by a hash of the request and of every reply that they were made from.
///
/// It holds no answers: each request still asks the query cache, and this only spares decoding and
/// verifying the same bytes again.
pub struct Pages(Mutex<(LruCache<blake3::Hash, Arc<Page>>, usize)>);

impl Default for Pages {
    fn default() -> Self {
        Self(Mutex::new((LruCache::unbounded(), 0)))
    }
}

impl Pages {
    pub fn get(&self, key: &blake3::Hash) -> Option<Arc<Page>> {
        self.0.lock().0.get(key).cloned()
    }

    pub fn put(&self, key: blake3::Hash, page: Arc<Page>) {
        let (pages, bytes) = &mut *self.0.lock();
        *bytes += page.weight;
        *bytes -= pages.put(key, page).map_or(0, |replaced| replaced.weight);
        while *bytes > VERIFIED_PAGES_BYTES
            && let Some((_, oldest)) = pages.pop_lru()
        {
            *bytes -= oldest.weight;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(weight: usize) -> Page {
        let (status, headers) = (StatusCode::OK, HeaderMap::new());
        Page { status, headers, start: 0..0, body_bytes: 0, certified_at: None, weight }
    }

    #[test]
    fn a_verified_page_is_refused_once_its_certificate_is_five_minutes_old() {
        let aged = |seconds: u64| {
            Page { certified_at: Some(clock::now() - seconds * 1_000_000_000), ..page(0) }
                .check_age()
        };
        assert!(aged(200).is_ok());
        assert_eq!(aged(301).unwrap_err().status, StatusCode::SERVICE_UNAVAILABLE);
    }

    #[test]
    fn the_least_recently_used_page_makes_room() {
        let (pages, keys) = (Pages::default(), [b"a", b"b", b"c"].map(|name| blake3::hash(name)));
        for key in [keys[0], keys[1], keys[0], keys[2]] {
            pages.put(key, Arc::new(page(VERIFIED_PAGES_BYTES / 2)));
        }
        assert_eq!(keys.map(|key| pages.get(&key).is_some()), [true, false, true]);
    }
}
