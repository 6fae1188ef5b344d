# One bucket for each tenant.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: distinct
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
