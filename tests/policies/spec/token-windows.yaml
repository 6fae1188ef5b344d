# Three windows, each of which must have room.
apiVersion: kuadrant.io/v1alpha1
kind: TokenRateLimitPolicy
metadata:
  name: windows
spec:
  targetRef:
    group: gateway.networking.k8s.io
    kind: Gateway
    name: ai-gateway
  limits:
    burst-protection:
      rates:
        - { limit: 1000, window: 1m }
        - { limit: 50000, window: 1h }
        - { limit: 500000, window: 1d }
