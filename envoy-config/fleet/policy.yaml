# Each tenant may spend 900 tokens an hour on gpt-4o-mini, over all of the fleet's Envoys together.
apiVersion: aigateway.envoyproxy.io/v1alpha1
kind: QuotaPolicy
metadata:
  name: fleet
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
