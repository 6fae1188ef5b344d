# A fractional weight, through casts.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: fractional-weight
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: my-backend
  perModelQuotas:
    - modelName: gpt-4
      quota:
        costExpression: uint(double(cached_input_tokens) * 0.1)
        defaultBucket: { limit: 50000, duration: 1h }
