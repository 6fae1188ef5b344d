# Each tenant is counted, and nobody is refused.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: shadow
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: my-backend
  perModelQuotas:
    - modelName: gpt-4
      quota:
        bucketRules:
          - clientSelectors:
              - headers:
                  - { name: x-tenant-id, type: Distinct }
            quota: { limit: 5000, duration: 1h }
            shadowMode: true
