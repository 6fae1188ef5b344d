# Each model has a budget of its own.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: per-model
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: my-backend
  perModelQuotas:
    - modelName: gpt-4
      quota:
        defaultBucket: { limit: 10000, duration: 1h }
    - modelName: gpt-3.5-turbo
      quota:
        defaultBucket: { limit: 100000, duration: 1h }
