# A daily budget for each user, by subscription.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: tiers
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: Gateway
    name: ai-gateway
  limits:
    free-users:
      rates:
        - { limit: 10000, window: 24h }
      when:
        - predicate: 'auth.identity.subscription == "free"'
      counters:
        - expression: auth.identity.userid
    pro-users:
      rates:
        - { limit: 100000, window: 24h }
      when:
        - predicate: 'auth.identity.subscription == "pro"'
      counters:
        - expression: auth.identity.userid
