version: v2
plugins:
  - local: protoc-gen-ts_proto
    out: src/gen
    opt:
      - env=node
      - esModuleInterop=true
      - importSuffix=.ts
      - outputServices=generic-definitions
      - outputJsonMethods=false
      - outputPartialMethods=false
      - enumsAsLiterals=true
      - useMapType=true
      - exportCommonSymbols=false
      - annotateFilesWithVersion=false
