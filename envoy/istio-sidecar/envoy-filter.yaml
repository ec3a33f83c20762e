apiVersion: networking.istio.io/v1
kind: ServiceEntry
metadata:
  name: limen-docs
  namespace: docs
spec:
  hosts:
    - limen-docs.local
  exportTo:
    - "."
  resolution: STATIC
  endpoints:
    - address: 127.0.0.1
  ports:
    - name: grpc
      number: 9191
      protocol: GRPC
---
apiVersion: networking.istio.io/v1alpha3
kind: EnvoyFilter
metadata:
  name: limen-wiki
  namespace: docs
spec:
  workloadSelector:
    labels:
      app: wiki
  configPatches:
    - applyTo: HTTP_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.http_connection_manager
              subFilter:
                name: envoy.filters.http.router
      patch:
        operation: INSERT_BEFORE
        value:
          name: envoy.filters.http.ext_authz
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
            transport_api_version: V3
            grpc_service:
              envoy_grpc:
                cluster_name: outbound|9191||limen-docs.local
                authority: limen
                skip_envoy_headers: true
              timeout: 10s
            failure_mode_allow: false
            charge_cluster_response_stats: false
            status_on_error:
              code: ServiceUnavailable
            include_peer_certificate: false
            encode_raw_headers: true
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.tcp_proxy
      patch:
        operation: INSERT_BEFORE
        value:
          name: envoy.filters.network.rbac
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.rbac.v3.RBAC
            stat_prefix: limen.
            rules:
              action: ALLOW
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.tcp_proxy
      patch:
        operation: REPLACE
        value:
          name: envoy.filters.network.tcp_proxy
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
            stat_prefix: limen
            cluster: BlackHoleCluster
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.redis_proxy
      patch:
        operation: INSERT_BEFORE
        value:
          name: envoy.filters.network.rbac
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.rbac.v3.RBAC
            stat_prefix: limen.
            rules:
              action: ALLOW
    - applyTo: NETWORK_FILTER
      match:
        context: SIDECAR_INBOUND
        listener:
          filterChain:
            filter:
              name: envoy.filters.network.redis_proxy
      patch:
        operation: REPLACE
        value:
          name: envoy.filters.network.tcp_proxy
          typed_config:
            "@type": type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
            stat_prefix: limen
            cluster: BlackHoleCluster
---
apiVersion: networking.istio.io/v1
kind: DestinationRule
metadata:
  name: limen-docs
  namespace: docs
spec:
  host: limen-docs.local
  exportTo:
    - "."
  trafficPolicy:
    tls:
      mode: DISABLE
