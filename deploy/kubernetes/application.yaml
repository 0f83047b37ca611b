apiVersion: apps/v1
kind: Deployment
metadata:
  name: application
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: application}
  template:
    metadata:
      labels: {app.kubernetes.io/name: application}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      # The player is stopped after the application. This leaves the application 30 s, and the player its --drain
      # twice: once for holds to be settled, and once for a coordinator that is down.
      terminationGracePeriodSeconds: 50
      initContainers:
        - name: player
          image: tallyline
          # This makes it a sidecar, which starts before the application and outlives it.
          restartPolicy: Always
          args:
            - player
            - --id=$(POD_NAME)
            - --coordinator=http://tallyline:7400
            # Probes come from outside the pod, so the port needs a token.
            - --listen=0.0.0.0:7401
            - --client-token-file=/tokens/client/client.token
            - --link-token-file=/tokens/link/link.token
            - --data-dir=/data
            - --drain=8s
          env:
            - name: POD_NAME
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
          # No probe asks /readyz. It fails while no coordinator leads, and would take every pod out of service.
          startupProbe:
            httpGet: {path: /healthz, port: 7401}
            periodSeconds: 1
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: 7401}
          resources:
            requests: {cpu: 100m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: player-data, mountPath: /data}
            - {name: client, mountPath: /tokens/client, readOnly: true}
            - {name: link, mountPath: /tokens/link, readOnly: true}
      containers:
        # It calls http://localhost:7401, with the token in /tokens/client/client.token.
        - name: application
          image: application
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: client, mountPath: /tokens/client, readOnly: true}
      volumes:
        # It outlives a crash of the player. If the node is lost, the pod's credit is written off.
        - {name: player-data, emptyDir: {}}
        - {name: client, secret: {secretName: tallyline-client}}
        - {name: link, secret: {secretName: tallyline-link}}
