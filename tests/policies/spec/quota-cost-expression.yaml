# Output weighs six times as much as input, and cached input adds a tenth.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: cost-expression
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: my-backend
  perModelQuotas:
    - modelName: gpt-4
      quota:
        costExpression: input_tokens + cached_input_tokens / 10u + output_tokens * 6u
        defaultBucket: { limit: 50000, duration: 1h }
