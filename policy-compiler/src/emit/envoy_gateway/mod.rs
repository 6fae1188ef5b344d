//! `envoy-gateway`: the resources that make Envoy Gateway run the module.

mod run_first;

use std::collections::BTreeSet;

use tokenweir_ledger::remote::Protocol;

use super::address::Address;
use super::store_cluster::StoreArgs;
use super::yaml::{Yaml, map};
use super::{EmitError, Emitted, limits};
use crate::{AiGateway, Compiled, ObjectName};

/// `kubectl apply` copies an object into an annotation, and annotations may take this much.
const ANNOTATION_BYTES: usize = 256 * 1024;
/// etcd's default for one object.
const OBJECT_BYTES: usize = 1536 * 1024;
/// The Service in `deploy/kubernetes`.
const QUOTA_SERVICE: &str = "quota-service.tokenweir.svc.cluster.local";

const ENVOY_GATEWAY: &str = "gateway.envoyproxy.io/v1alpha1";

const HEADER: &str =
    "# Written by `policy-compiler envoy-gateway`. Change the policies and run it again.\n";
const PATCH_NOTE: &str =
    "# Envoy Gateway ignores this unless its config sets extensionApis.enableEnvoyPatchPolicy.\n";

/// The options of `envoy-gateway`.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "envoy-gateway")]
pub struct Args {
    /// The module: oci://REGISTRY/IMAGE:TAG, or an https:// URL with --sha256
    #[arg(long, value_name = "URL")]
    wasm: String,
    /// The SHA-256 of the file at an https:// URL, or the digest of an image's manifest
    #[arg(long, value_name = "HEX", value_parser = checksum, visible_alias = "wasm-sha256")]
    sha256: Option<String>,
    /// The Secret, in the Gateway's namespace, with the credentials for a private registry
    #[arg(long, value_name = "NAME", value_parser = object_name)]
    pull_secret: Option<String>,
    /// The name of the resources [default: tokenweir-<gateway>]
    #[arg(long, value_name = "NAME", value_parser = object_name)]
    name: Option<String>,
    /// The GatewayClass, where Envoy Gateway runs with mergeGateways: the store's cluster then
    /// has to be added to the class
    #[arg(long, value_name = "NAME", value_parser = object_name)]
    merged_class: Option<String>,
    #[command(flatten)]
    store: StoreArgs,
}

/// An EnvoyExtensionPolicy and, for a remote store, an EnvoyPatchPolicy.
pub fn run(compiled: &Compiled, args: &Args) -> Result<Emitted, EmitError> {
    let help = "pass --gateway NAME or --gateway NAMESPACE/NAME";
    let gateway = compiled
        .gateway
        .as_ref()
        .ok_or_else(|| EmitError::usage("there is no Gateway to attach the module to", help))?;
    for part in [&gateway.namespace, &gateway.name] {
        object_name(part).map_err(|cause| {
            EmitError::usage(
                format!("the Gateway cannot be called {part:?}: {cause}"),
                help,
            )
        })?;
    }
    // Envoy Gateway derives the VM's id from this name, and the local counters live under that id.
    let name = args
        .name
        .clone()
        .map_or_else(|| object_name(&format!("tokenweir-{}", gateway.name)), Ok);
    let name = name.map_err(|_| {
        EmitError::usage(
            "the Gateway's name is too long to derive another from",
            "pass --name",
        )
    })?;
    let resource = |kind, spec| resource(ENVOY_GATEWAY, kind, &name, gateway, spec);

    let plan = &compiled.plan;
    let config = serde_json::to_value(plan)?;
    let mut warnings = Vec::from_iter(size_warning(stored_size(&config))?);
    warnings.extend(unreached(compiled));
    let mut text = String::from(HEADER);

    // The cluster goes first, so that it is there before the module calls it.
    if let Some((cluster_name, cluster)) = args.store.cluster(&plan.settings.store, |protocol| {
        default_address(protocol, &mut warnings)
    })? {
        let patch = map! {
            "type": "type.googleapis.com/envoy.config.cluster.v3.Cluster",
            "name": cluster_name,
            "operation": map! { "op": "add", "path": "", "value": cluster },
        };
        let target = args.merged_class.as_ref().map_or_else(
            || target("Gateway", &gateway.name),
            |class| target("GatewayClass", class),
        );
        text += PATCH_NOTE;
        text += &resource(
            "EnvoyPatchPolicy",
            map! { "targetRef": target, "type": "JSONPatch", "jsonPatches": [patch] },
        );
        text += "---\n";
    }

    // Envoy enables a filter by the first route that matches, which is before the model is known.
    // So the module goes on the Gateway, and the plan chooses among the routes.
    let wasm = map! {
        "name": "tokenweir",
        "code": code(args)?,
        "failOpen": !plan.settings.on_failure.denies(),
        "config": config,
    };
    text += &resource(
        "EnvoyExtensionPolicy",
        map! { "targetRefs": [target("Gateway", &gateway.name)], "wasm": [wasm] },
    );
    let mut notes = Vec::new();
    if compiled.ai_gateway == Some(AiGateway::Behind) {
        text += &run_first::resources(&name, gateway);
        notes.push(run_first::NOTE.to_owned());
    }
    Ok(Emitted {
        text,
        warnings,
        notes,
        ..Emitted::default()
    })
}

fn resource(api_version: &str, kind: &str, name: &str, gateway: &ObjectName, spec: Yaml) -> String {
    let metadata = map! {
        "name": name,
        "namespace": &gateway.namespace,
        "labels": map! { "app.kubernetes.io/part-of": "tokenweir" },
    };
    map! { "apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec }.document()
}

fn target(kind: &str, name: &str) -> Yaml {
    map! { "group": "gateway.networking.k8s.io", "kind": kind, "name": name }
}

/// Envoy Gateway names a cluster after its route, so a backend's own name never matches.
fn unreached(compiled: &Compiled) -> BTreeSet<String> {
    let warning = |backend: &ObjectName| {
        let name = backend.to_string();
        let bindings = compiled
            .plan
            .layers
            .iter()
            .flat_map(|layer| &layer.bindings);
        let own: Vec<_> = bindings
            .filter(|binding| binding.backends.iter().any(|own| own.name == name))
            .collect();
        let is_bound = own
            .iter()
            .filter_map(|binding| binding.target.cluster.as_ref())
            .any(|cluster| cluster.contains("/rule/"));
        if is_bound {
            return None;
        }
        let limit = limits(own.first()?).next()?;
        Some(format!(
            "{} is NOT ENFORCED on the backend {name:?}: Envoy Gateway has no cluster of that name; add the AIGatewayRoute that lists it to the input",
            compiled.plan.limits[limit].policy
        ))
    };
    compiled
        .unrouted_backends
        .iter()
        .filter_map(warning)
        .collect()
}

fn code(args: &Args) -> Result<Yaml, EmitError> {
    let url = args.wasm.as_str();
    let (scheme, rest) = url.split_once("://").unwrap_or_default();
    let host = rest.split('/').next().unwrap_or_default();
    let is_url =
        !host.is_empty() && !host.contains('@') && url.bytes().all(|byte| byte.is_ascii_graphic());
    match scheme {
        "oci" if is_url => {
            let pinned = rest
                .split_once('@')
                .map(|(_, digest)| checksum(digest))
                .transpose();
            let pinned = pinned
                .map_err(|cause| EmitError::usage("the digest in --wasm is malformed", cause))?;
            if pinned.is_some() && args.sha256.is_some() && pinned != args.sha256 {
                return Err(EmitError::usage(
                    "--sha256 is not the digest in --wasm",
                    "leave one of them out",
                ));
            }
            let secret = args.pull_secret.as_ref().map(|name| map! { "name": name });
            let image =
                map! { "url": url, "sha256": args.sha256.as_ref(), "pullSecretRef": secret };
            Ok(map! { "type": "Image", "image": image })
        }
        "https" | "http" if is_url => {
            if args.pull_secret.is_some() {
                return Err(EmitError::usage(
                    "--pull-secret is only for an oci:// image",
                    "leave it out",
                ));
            }
            let sha256 = args.sha256.as_ref().ok_or_else(|| {
                EmitError::usage(
                    "a module that is fetched from a URL needs its checksum",
                    "pass --sha256 with the output of `sha256sum tokenweir.wasm`",
                )
            })?;
            Ok(map! { "type": "HTTP", "http": map! { "url": url, "sha256": sha256 } })
        }
        _ => Err(EmitError::usage(
            "--wasm is not a URL that Envoy Gateway can fetch; it reads no local file, and a password does not belong in a manifest",
            "pass oci://REGISTRY/IMAGE:TAG, or https://HOST/tokenweir.wasm with --sha256",
        )),
    }
}

fn default_address(protocol: Protocol, warnings: &mut Vec<String>) -> Address {
    let guess = match protocol {
        Protocol::QuotaService => return Address::named(QUOTA_SERVICE, 8081),
        Protocol::EnvoyRatelimit => "ratelimit.tokenweir.svc.cluster.local",
        Protocol::Limitador => "limitador-limitador.kuadrant-system.svc.cluster.local",
    };
    warnings.push(format!(
        "the store is assumed to be at {guess}:8081; pass --store-address HOST:PORT"
    ));
    Address::named(guess, 8081)
}

/// The plan's size in Kubernetes, whose JSON spends six bytes on each of `<`, `>` and `&`.
fn stored_size(config: &serde_json::Value) -> usize {
    config
        .to_string()
        .bytes()
        .map(|byte| if b"<>&".contains(&byte) { 6 } else { 1 })
        .sum()
}

fn size_warning(bytes: usize) -> Result<Option<String>, EmitError> {
    let size = format!("the plan takes {} KiB", bytes / 1024);
    let split = "split the policies between Gateways, or replace rules for single tenants with one Distinct rule";
    if bytes > OBJECT_BYTES {
        Err(EmitError::policies(
            format!("{size}, and Kubernetes stores at most 1536 KiB in one object"),
            split,
        ))
    } else if bytes > OBJECT_BYTES / 4 * 3 {
        Ok(Some(format!(
            "{size}, near the 1536 KiB that Kubernetes stores in one object; use `kubectl apply --server-side`, and before it grows, {split}"
        )))
    } else if bytes > ANNOTATION_BYTES / 4 * 3 {
        Ok(Some(format!(
            "{size}, and plain `kubectl apply` fails from 256 KiB; use `kubectl apply --server-side`"
        )))
    } else {
        Ok(None)
    }
}

fn checksum(text: &str) -> Result<String, String> {
    let digits = text.strip_prefix("sha256:").unwrap_or(text);
    if digits.len() == 64 && digits.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        Ok(digits.to_ascii_lowercase())
    } else {
        Err("a SHA-256 is 64 hexadecimal digits".into())
    }
}

fn object_name(text: &str) -> Result<String, String> {
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label
                .bytes()
                .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-')
    };
    if text.len() <= 253 && text.split('.').all(is_label) {
        Ok(text.to_owned())
    } else {
        Err("a Kubernetes name has up to 253 lower-case letters and digits, with `-` or `.` between them".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_of_the_size_limits_is_announced_before_it_is_reached() {
        let warning = |kib: usize| size_warning(kib * 1024).unwrap().unwrap_or_default();
        assert_eq!(warning(190), "");
        assert!(warning(200).contains("256 KiB"));
        assert!(warning(1200).contains("1536 KiB"));
        assert!(!size_warning(1537 * 1024).unwrap_err().is_usage);
    }
}
