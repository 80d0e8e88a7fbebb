//! Stands for a command that needs the feature `serve`, in a build without it.

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Args {
    #[arg(hide = true, allow_hyphen_values = true)]
    ignored: Vec<std::ffi::OsString>,
}

pub type SetArgs = Args;

pub fn run<T>(_: &Args) -> anyhow::Result<T> {
    anyhow::bail!(
        "this command needs the feature `serve`, which this build leaves out; build without \
         --no-default-features, as in `cargo install --locked --path replica-cli`"
    )
}
