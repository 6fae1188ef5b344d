"""Envoy's own filters, to put around ours."""

import json
from collections.abc import Mapping

import jwt
from cryptography.hazmat.primitives.asymmetric import ec

from tests.rig.listener import Cluster, Config, typed


def http_filter(name: str, message: str, **fields: object) -> Config:
    config = typed(f"extensions.filters.http.{name}.v3.{message}", **fields)
    return {"name": f"envoy.filters.http.{name}", "typed_config": config}


def lua(source: str) -> Config:
    return http_filter("lua", "Lua", default_source_code={"inline_string": source})


def set_metadata(namespace: str, value: Mapping[str, object]) -> Config:
    entry = {"metadata_namespace": namespace, "value": value, "allow_overwrite": True}
    return http_filter("set_metadata", "Config", metadata=[entry])


def buffer(limit: int = 64 << 20) -> Config:
    """Hands the filters after it a request's whole body as one chunk."""
    return http_filter("buffer", "Buffer", max_request_bytes=limit)


def grpc_service(cluster: Cluster) -> Config:
    return {"envoy_grpc": {"cluster_name": cluster.name}, "timeout": "30s"}


def ext_authz(cluster: Cluster, fail_open: bool = False) -> Config:
    """Asks a gRPC authorization server, whose reply can carry an identity."""
    return http_filter(
        "ext_authz", "ExtAuthz", grpc_service=grpc_service(cluster), failure_mode_allow=fail_open
    )


def ratelimit(cluster: Cluster, domain: str) -> Config:
    return http_filter(
        "ratelimit",
        "RateLimit",
        domain=domain,
        timeout="30s",
        failure_mode_deny=True,
        enable_x_ratelimit_headers="DRAFT_VERSION_03",
        rate_limit_service={"grpc_service": grpc_service(cluster)},
    )


class Issuer:
    """Signs tokens that its `jwt_authn` filter accepts."""

    def __init__(self, provider: str = "issuer") -> None:
        self._provider = provider
        self._key = ec.generate_private_key(ec.SECP256R1())

    def bearer(self, **claims: object) -> dict[str, str]:
        """The Authorization header for a token with these claims."""
        return {"authorization": "Bearer " + jwt.encode({"iss": "tests", **claims}, self._key, "ES256")}

    def jwt_authn(self, claim_headers: Mapping[str, str] | None = None) -> Config:
        """Lets a request without a token pass. `claim_headers` maps claims to the headers that get them."""
        key = jwt.algorithms.ECAlgorithm.to_jwk(self._key.public_key(), as_dict=True)
        provider = {
            "issuer": "tests",
            "local_jwks": {"inline_string": json.dumps({"keys": [{**key, "alg": "ES256"}]})},
            "payload_in_metadata": self._provider,
            "claim_to_headers": [
                {"claim_name": claim, "header_name": header}
                for claim, header in (claim_headers or {}).items()
            ],
        }
        either = {"requirements": [{"provider_name": self._provider}, {"allow_missing": {}}]}
        rule = {"match": {"prefix": "/"}, "requires": {"requires_any": either}}
        return http_filter(
            "jwt_authn", "JwtAuthentication", providers={self._provider: provider}, rules=[rule]
        )
