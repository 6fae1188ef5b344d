# A budget for the members of one group.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: groups
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: Gateway
    name: ai-gateway
  limits:
    free-tier:
      rates:
        - { limit: 20000, window: 24h }
      when:
        - predicate: 'auth.identity.groups.split(",").exists(g, g == "free")'
      counters:
        - expression: auth.identity.userid
---
# Not a rate limit, so it is passed over.
apiVersion: kuadrant.io/v1
kind: AuthPolicy
metadata:
  name: api-keys
spec:
  targetRef: { group: gateway.networking.k8s.io, kind: Gateway, name: ai-gateway }
  rules:
    authentication:
      keys:
        apiKey:
          selector:
            matchLabels: { app: llm }
