# The premium tenant is charged in both buckets, and goes on while either has room.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: premium-tenant
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: my-backend
  perModelQuotas:
    - modelName: gpt-4
      quota:
        mode: Shared
        defaultBucket: { limit: 10000, duration: 1h }
        bucketRules:
          - clientSelectors:
              - headers:
                  - { name: x-tenant-id, type: Exact, value: premium-tenant }
            quota: { limit: 50000, duration: 1h }
