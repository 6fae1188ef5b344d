# Each tenant may spend 900 tokens an hour on gpt-4o-mini. Requests without the header share one
# such budget. In production, x-tenant-id must come from an auth filter: see ../jwt-tiers.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: demo
spec:
  targetRefs:
    - group: aigateway.envoyproxy.io
      kind: AIServiceBackend
      name: openai
  perModelQuotas:
    - modelName: gpt-4o-mini
      quota:
        bucketRules:
          - clientSelectors:
              - headers:
                  - name: x-tenant-id
                    type: Distinct
            quota:
              limit: 900
              duration: 1h
