//! A gateway's life: serving, following its files, and draining.

use std::net::SocketAddr;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use policy_compiler::emit::envoy::{Live, TeamKeys};
use tokio::time::{sleep, timeout};

use super::Args;
use super::envoy::{Envoy, Folder};
use super::setup::{Policies, Setup, compile};
use super::signals::Signals;
use crate::{console, diff};

/// How long the module gets to send its last charges, and Envoy to exit.
const SETTLE_TIME: Duration = Duration::from_secs(8);
const EXIT_TIME: Duration = Duration::from_secs(2);

/// Envoy, and what it runs on.
pub struct Gateway<'a> {
    args: &'a Args,
    live: Live,
    /// The last policies and keys that were good.
    pub setup: Setup,
    /// The running Envoy, which is sent new files on each reload.
    pub envoy: Envoy,
}

impl<'a> Gateway<'a> {
    /// Starts the Envoy in `program`, counting in the books at `books`.
    pub fn start(args: &'a Args, setup: Setup, program: &Path, books: SocketAddr) -> Result<Self> {
        let folder = Folder::new()?;
        let mut live = Live::new(args.gateway.clone(), &folder.path(), books);
        let mut files = setup.files(&mut live)?;
        files.push(live.listeners(&setup.plan().settings));
        let variables = Vec::from_iter(setup.policies.layout.key_variables());
        let envoy = Envoy::start(program, folder, &live.bootstrap(), &files, &variables)?;
        Ok(Self {
            args,
            live,
            setup,
            envoy,
        })
    }

    /// Applies the saved keys, even while the saved policies are broken.
    pub async fn reload_keys(&mut self) {
        let applied = match self.args.data.keys() {
            Ok(keys) => self.apply(self.setup.policies.clone(), keys).await,
            Err(error) => Err(error),
        };
        match applied {
            Ok(()) => console::tell(format_args!("Applied the keys: {}.", self.setup.access())),
            Err(error) => keep_last_good("keys", &error),
        }
    }

    /// Applies the saved policies, and says what that changed.
    pub async fn reload_policies(&mut self) {
        let applied = async {
            let policies = compile(self.args)?;
            let changes = diff::compare(self.setup.plan(), &policies.compiled.plan);
            self.apply(policies, self.setup.keys.clone()).await?;
            Ok(changes)
        };
        match applied.await {
            Ok(changes) => {
                let lines: String = changes
                    .iter()
                    .map(|change| format!("\n  {change}"))
                    .collect();
                console::tell(format_args!("Applied the policies.{lines}"));
            }
            Err(error) => keep_last_good("policies", &error),
        }
    }

    async fn apply(&mut self, policies: Rc<Policies>, keys: TeamKeys) -> Result<()> {
        let next = Setup::new(self.args, policies, keys, Some(&self.setup))?;
        let files = next.files(&mut self.live)?;
        if let Err(error) = self.envoy.deliver(&files).await {
            // Envoy may have taken some of the files, which do not go with the old others.
            let files = self.setup.files(&mut self.live)?;
            self.envoy
                .deliver(&files)
                .await
                .context("cannot go back to the last good config")?;
            return Err(error);
        }
        self.setup = next;
        Ok(())
    }

    /// Lets the requests in flight end, has every one of them charged, and stops Envoy.
    pub async fn stop(mut self, signals: &mut Signals) -> Result<()> {
        self.envoy.stop_listening().await?;
        let patience = self.args.drain;
        if let count @ 1.. = self.envoy.requests().await? {
            console::tell(format_args!(
                "Stopping. Requests in flight: {count}. They have {}; press Ctrl-C again to cut them now.",
                humantime::format_duration(patience)
            ));
        }
        tokio::select! {
            idle = self.envoy.idle() => idle?,
            () = sleep(patience) => {}
            () = signals.next() => {}
        }
        let settling = async {
            // Envoy's exit would cut these too, but the module could then not send their charges.
            if let count @ 1.. = self.envoy.requests().await? {
                console::tell(format_args!(
                    "Requests cut short, and charged an estimate: {count}."
                ));
                self.envoy.deliver(&[self.live.no_listeners()]).await?;
                self.envoy.idle().await?;
            }
            self.envoy.settled().await
        };
        let settled = timeout(SETTLE_TIME, settling).await;
        let _ = timeout(EXIT_TIME, self.envoy.quit()).await;
        settled.context("the books did not take the last charges in time, so those are lost")?
    }
}

fn keep_last_good(what: &str, error: &anyhow::Error) {
    console::error(error);
    console::tell(format_args!(
        "The change is not applied. The last good {what} stay in force."
    ));
}
