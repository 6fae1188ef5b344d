# Each tenant has 900 tokens an hour: three calls of 300 pass, and the fourth is refused.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: walkthrough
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
            quota: { limit: 900, duration: 1h }
