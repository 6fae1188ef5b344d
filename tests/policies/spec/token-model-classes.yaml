# On one route, a budget for each class of models.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: model-classes
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: HTTPRoute
    name: chat-api
  limits:
    expensive-models:
      rates:
        - { limit: 50000, window: 24h }
      when:
        - predicate: 'requestBodyJSON("model") in ["gpt-4", "claude-3-opus"]'
      counters:
        - expression: auth.identity.userid
    standard-models:
      rates:
        - { limit: 200000, window: 24h }
      when:
        - predicate: 'requestBodyJSON("model") in ["gpt-3.5-turbo", "claude-3-haiku"]'
      counters:
        - expression: auth.identity.userid
