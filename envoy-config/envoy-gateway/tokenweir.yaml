# Written by `policy-compiler envoy-gateway`. Change the policies and run it again.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyExtensionPolicy
metadata:
  name: tokenweir-llm
  namespace: default
  labels:
    app.kubernetes.io/part-of: tokenweir
spec:
  targetRefs:
  - group: gateway.networking.k8s.io
    kind: Gateway
    name: llm
  wasm:
  - name: tokenweir
    code:
      type: Image
      image:
        url: "oci://registry.example.com/tokenweir:0.1.0"
    failOpen: true
    config:
      layers:
      - bindings:
        - limits:
          - 0
          - 1
          target:
            route:
              name: chat
              namespace: default
      limits:
      - ceiling: 50000
        id: "6e118b1f476cad2cbc10"
        key:
        - expression: "v1 $header:x-tenant-id"
        name: tenant/1m
        policy: TokenRateLimitPolicy/default/tenants
        response_cost:
          tokens: total
        window:
          sliding:
            seconds: 60
      - ceiling: 1000000
        id: "9cc4da211db7b0d6a562"
        key:
        - expression: "v1 $header:x-tenant-id"
        name: tenant/1d
        policy: TokenRateLimitPolicy/default/tenants
        response_cost:
          tokens: total
        window:
          sliding:
            seconds: 86400
      settings:
        default_output_tokens: 1024
        force_usage: true
        hold_ttl_ms: 60000
        identity:
        - metadata: envoy.filters.http.ext_authz
        - filter_state: wasm.kuadrant.auth
        - jwt: {}
        on_failure: allow
        rate_limit_headers: true
        store:
          local:
            capacity: 250000
      version: 1
