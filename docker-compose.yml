# A team's MLflow server. See docs/team.md, and turn on logins before you open it to others.
services:
  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: mlflow
      POSTGRES_DB: mlflow
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put one in .env, as docs/team.md shows}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, mlflow]
      interval: 5s
      retries: 20

  mlflow:
    build:
      context: server
      args:
        MLFLOW_VERSION: 3.18.0  # as in constraints.txt
    restart: unless-stopped
    depends_on:
      postgres:
        condition: service_healthy
    # With logins, MLflow's own default would let only an experiment's maker add runs to it.
    command:
      - sh
      - -c
      - >-
        printf '[mlflow]\ndefault_permission = ${DEFAULT_PERMISSION:-EDIT}\ndatabase_uri = sqlite:///basic_auth.db\nadmin_username = admin\n' > auth.ini
        && exec mlflow server --backend-store-uri postgresql+psycopg2:///mlflow --artifacts-destination ./artifacts
        --workers 2 ${SERVER_OPTIONS:-}
    environment:
      # libpq reads these, so the password needs no quoting and shows in no command line.
      PGHOST: postgres
      PGUSER: mlflow
      PGPASSWORD: ${POSTGRES_PASSWORD:?put one in .env, as docs/team.md shows}
      MLFLOW_HOST: 0.0.0.0  # inside the container; `ports` decides who can reach it
      MLFLOW_PORT: "5000"
      # MLflow matches 10.* and its kin with addresses alone, and never with a name such as 10.example.org.
      MLFLOW_SERVER_ALLOWED_HOSTS: localhost:*,127.0.0.1:*,10.*,172.*,192.168.*,${SERVER_NAME:-mlflow},${SERVER_NAME:-mlflow}:*
      MLFLOW_SERVER_CORS_ALLOWED_ORIGINS: ${SERVER_ORIGIN:-}
      MLFLOW_FLASK_SERVER_SECRET_KEY: ${SECRET_KEY:-}
      MLFLOW_AUTH_CONFIG_PATH: auth.ini
      MLFLOW_AUTH_ADMIN_PASSWORD: ${ADMIN_PASSWORD:-}
      MLFLOW_SERVER_ENABLE_JOB_EXECUTION: "false"
      MLFLOW_DISABLE_TELEMETRY: "true"
      MLFLOW_MODEL_CATALOG_URI: ""
    ports:
      - ${BIND_ADDRESS:-127.0.0.1}:${PORT:-5000}:5000
    volumes:
      - artifacts:/data
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as web; web.urlopen('http://127.0.0.1:5000/health')"]
      interval: 10s
      start_period: 60s

volumes:
  database:
  artifacts:
