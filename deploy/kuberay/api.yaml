apiVersion: apps/v1
kind: Deployment
metadata:
  name: quantinfer-api
spec:
  replicas: 2
  selector:
    matchLabels:
      app: quantinfer-api
  template:
    metadata:
      labels:
        app: quantinfer-api
    spec:
      # Kubernetes would otherwise set QUANTINFER_PORT and the like for services of that name.
      enableServiceLinks: false
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 40
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
      containers:
        - name: api
          image: quantinfer:0.6.0
          command: [quantinfer, serve, --role, api]
          envFrom:
            - secretRef:
                name: quantinfer
          ports:
            - name: http
              containerPort: 8000
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
          volumeMounts:
            - {name: scratch, mountPath: /data}
      volumes:
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: quantinfer-api
spec:
  selector:
    app: quantinfer-api
  ports:
    - name: http
      port: 80
      targetPort: http
