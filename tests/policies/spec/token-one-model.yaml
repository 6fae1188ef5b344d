# Each user has a daily budget for one model.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: one-model
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: Gateway
    name: ai-gateway
  limits:
    gpt-4-limit:
      rates:
        - { limit: 100000, window: 24h }
      when:
        - predicate: 'requestBodyJSON("model") == "gpt-4"'
      counters:
        - expression: auth.identity.userid
