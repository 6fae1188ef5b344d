# For the compiler only: it needs no Kuadrant, and is not applied to the cluster.
# x-tenant-id must come from a SecurityPolicy, such as its claimToHeaders.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: tenants
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: HTTPRoute
    name: chat
  limits:
    tenant:
      counters:
        - expression: request.headers["x-tenant-id"]
      rates:
        - limit: 50000
          window: 1m
        - limit: 1000000
          window: 24h
