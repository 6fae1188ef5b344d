# One budget across all the models of a backend.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: service-wide
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: my-backend
  serviceQuota:
    quota: { limit: 10000, duration: 1h }
