# Per-model budgets with a cost expression, a premium tenant and a shadow rule.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: full
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: my-backend
  perModelQuotas:
    - modelName: gpt-4
      quota:
        costExpression: input_tokens + cached_input_tokens / 10u + output_tokens * 6u
        mode: Shared
        defaultBucket: { limit: 10000, duration: 1h }
        bucketRules:
          - clientSelectors:
              - headers:
                  - { name: x-tenant-id, type: Exact, value: premium-tenant }
            quota: { limit: 50000, duration: 1h }
          - clientSelectors:
              - headers:
                  - { name: x-tenant-id, type: Distinct }
            quota: { limit: 5000, duration: 1h }
            shadowMode: true
    - modelName: gpt-3.5-turbo
      quota:
        defaultBucket: { limit: 100000, duration: 1h }
