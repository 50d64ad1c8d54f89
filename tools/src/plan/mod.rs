//! `reserv plan`.

#[derive(clap::Args)]
pub struct Args {}

pub fn run(_: Args) -> anyhow::Result<()> {
    anyhow::bail!("not built yet")
}

pub fn lowest_rate(_: &std::path::Path, _: std::time::Duration) -> anyhow::Result<reserv_model::Rate> {
    anyhow::bail!("not built yet")
}
