extensionProviders:
  - name: limen
    envoyExtAuthzGrpc:
      service: limen.docs.svc.cluster.local
      port: 9191
      timeout: 10s
      failOpen: false
      statusOnError: "503"
