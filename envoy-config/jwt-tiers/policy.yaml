# A daily budget for each user, sized by the `tier` claim of a verified JWT. A token with no tier,
# or an unknown one, gets the smallest.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: tiers
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: Gateway
    name: llm
  limits:
    pro:
      when:
        - predicate: has(auth.identity.tier) && auth.identity.tier == "pro"
      counters:
        - expression: auth.identity.sub
      rates:
        - limit: 2000000
          window: 24h
    free:
      when:
        - predicate: '!has(auth.identity.tier) || auth.identity.tier != "pro"'
      counters:
        - expression: auth.identity.sub
      rates:
        - limit: 20000
          window: 24h
