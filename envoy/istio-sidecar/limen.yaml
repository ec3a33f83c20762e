# The other files here are what this prints, by itself and with --envoy-filter, --mesh-config and --patch:
#
#   limen istio -c limen.yaml --selector app=wiki -n docs --route wiki
idp_provider: oidc
idp_provider_url: https://idp.example.com
idp_client_id: limen

routes:
  # People, who come through the ingress gateway.
  - name: wiki
    from: https://wiki.example.com
    pass_identity_headers: true
    allowed_domains: [example.com]

  # Another workload in the mesh, which calls the Service by its name.
  - name: wiki
    from: http://wiki.docs.svc.cluster.local
    policy:
      allow:
        or:
          - source_principal: spiffe://cluster.local/ns/search/sa/indexer
