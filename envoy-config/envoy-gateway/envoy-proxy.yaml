# Seeing spend: the tag rules that turn the module's stats into Prometheus labels, and an access
# log with the usage record. Budgets are enforced without it.
apiVersion: gateway.envoyproxy.io/v1alpha1
kind: EnvoyProxy
metadata:
  name: tokenweir
spec:
  bootstrap:
    type: Merge
    value: |
      stats_config:
        stats_tags:
        - {tag_name: policy, regex: '^wasmcustom\.tokenweir\..*?(;policy=([^;]*))'}
        - {tag_name: limit, regex: '^wasmcustom\.tokenweir\..*?(;limit=([^;]*))'}
        - {tag_name: model, regex: '^wasmcustom\.tokenweir\..*?(;model=([^;]*))'}
        - {tag_name: kind, regex: '^wasmcustom\.tokenweir\..*?(;kind=([^;]*))'}
        - {tag_name: verdict, regex: '^wasmcustom\.tokenweir\..*?(;verdict=([^;]*))'}
        - {tag_name: source, regex: '^wasmcustom\.tokenweir\..*?(;source=([^;]*))'}
        - {tag_name: cause, regex: '^wasmcustom\.tokenweir\..*?(;cause=([^;]*))'}
        - {tag_name: role, regex: '^wasmcustom\.tokenweir\..*?(;role=([^;]*))'}
  telemetry:
    accessLog:
      settings:
        - sinks:
            - type: File
              file:
                path: /dev/stdout
          format:
            type: JSON
            json:
              time: "%START_TIME%"
              request_id: "%REQ(X-REQUEST-ID)%"
              client: "%DOWNSTREAM_REMOTE_ADDRESS_WITHOUT_PORT%"
              method: "%REQ(:METHOD)%"
              path: "%PATH(NQ:ORIG_OR_PATH)%"
              route: "%ROUTE_NAME%"
              cluster: "%UPSTREAM_CLUSTER_RAW%"
              status: "%RESPONSE_CODE%"
              flags: "%RESPONSE_FLAGS%"
              duration_ms: "%DURATION%"
              usage: "%FILTER_STATE(wasm.tokenweir.usage:PLAIN)%"
