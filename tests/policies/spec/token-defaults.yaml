# The Gateway's budget applies wherever a route has none of its own.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: defaults
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: Gateway
    name: api-gateway
  defaults:
    limits:
      baseline:
        rates:
          - { limit: 1000, window: 1h }
        counters:
          - expression: auth.identity.userid
---
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: team
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: HTTPRoute
    name: chat-api
  limits:
    generous:
      rates:
        - { limit: 5000, window: 1h }
      counters:
        - expression: auth.identity.userid
