//! Sets, reads and clears the tags of a canister on a running server, as its controller.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use candid::{CandidType, Principal};
use ic_agent::identity::AnonymousIdentity;
use ic_agent::{Agent, AgentError, Identity};
use replica_trace::steps::Files;
use serde::de::DeserializeOwned;

use super::{key, read_tags};
use crate::terminal::{self, Output};

const DEADLINE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// The canister's id
    #[arg(long, value_name = "ID", value_parser = canister_id)]
    canister: Principal,
    /// The server, or any one of the replicas that share its log
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:4943")]
    url: String,
    /// A controller's private key, in a PEM file [default: call anonymously]
    #[arg(long, value_name = "FILE")]
    identity: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct SetArgs {
    /// The file of tags
    tags: PathBuf,
    #[command(flatten)]
    args: Args,
}

fn canister_id(text: &str) -> Result<Principal, String> {
    Principal::from_text(text.trim()).map_err(|cause| match text.matches('-').count() {
        0..4 => "a server knows a canister by its id, not by a name; `icp canister status NAME` shows the id".to_owned(),
        _ => format!("it is a mistyped id: {cause}"),
    })
}

/// The argument of both methods. Reading ignores `tags`.
#[derive(CandidType)]
struct Request<'a> {
    canister_id: Principal,
    tags: &'a str,
}

pub fn set(SetArgs { tags: file, args }: &SetArgs) -> Result<()> {
    let (tags, file) = (read_tags(file)?, file.display());
    let warnings: Vec<String> = args.call("replica_set_tags", tags.as_toml())?;
    warnings.iter().for_each(|it| terminal::warning(format_args!("{file}: {it}")));
    terminal::note(format_args!("canister {} now has the tags of {file}", args.canister));
    Ok(())
}

pub fn clear(args: &Args) -> Result<()> {
    args.call::<Vec<String>>("replica_set_tags", "")?;
    terminal::note(format_args!("canister {} now has no tags", args.canister));
    Ok(())
}

pub fn get(args: &Args, out: &mut Output) -> Result<()> {
    let Some(text) = args.call::<Option<String>>("replica_get_tags", "")? else {
        terminal::note(format_args!("canister {} has no tags", args.canister));
        return Ok(());
    };
    // Another controller may have written the comments.
    let line =
        |line: &str| line.split('\t').map(terminal::escaped).collect::<Vec<_>>().join("\t") + "\n";
    out.text(&text.lines().map(line).collect::<String>())
}

impl Args {
    /// An update to the management canister, which goes through the log as any other does.
    fn call<T: CandidType + DeserializeOwned>(&self, method: &str, tags: &str) -> Result<T> {
        let scheme = if self.url.contains("://") { "" } else { "http://" };
        let url = format!("{scheme}{}", self.url);
        let agent = Agent::builder().with_url(&url).with_arc_identity(self.identity()?).build()?;
        let arg = candid::encode_one(Request { canister_id: self.canister, tags })?;
        let call = async {
            // Each server has a root key of its own.
            agent.fetch_root_key().await?;
            let update = agent.update(&Principal::management_canister(), method).with_arg(arg);
            update.with_effective_canister_id(self.canister).call_and_wait().await
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let reply = runtime.block_on(async { tokio::time::timeout(DEADLINE, call).await });
        let reply = reply.map_err(|_| {
            anyhow!("{url} has not answered within {DEADLINE:?}; the call may yet take effect")
        })?;
        Ok(candid::decode_one(&reply.map_err(|error| self.explain(&url, error))?)?)
    }

    fn identity(&self) -> Result<Arc<dyn Identity>> {
        let Some(path) = &self.identity else { return Ok(Arc::new(AnonymousIdentity)) };
        key::identity(&Files::here().text(path)?).with_context(|| {
            format!("{} has no unencrypted Ed25519, secp256k1 or P-256 private key", path.display())
        })
    }

    fn explain(&self, url: &str, error: AgentError) -> anyhow::Error {
        let cause = match error {
            AgentError::CertifiedReject { reject, .. }
            | AgentError::UncertifiedReject { reject, .. } => reject.reject_message,
            AgentError::HttpError(reply) => {
                let text = String::from_utf8_lossy(&reply.content);
                format!("{url} answers {}: {}", reply.status, text.trim())
            }
            error => return anyhow::Error::from(error).context(format!("cannot call {url}")),
        };
        match self.identity.is_none()
            && (cause.contains("controller") || cause.contains("anonymous"))
        {
            true => anyhow!("{cause}\ngive a controller's key with --identity"),
            false => anyhow!(cause),
        }
    }
}
