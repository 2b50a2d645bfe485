# MLflow's own image has no PostgreSQL driver.
FROM python:3.11-slim
ARG MLFLOW_VERSION
RUN pip install --no-cache-dir "mlflow[auth]==${MLFLOW_VERSION}" psycopg2-binary \
    && useradd --create-home mlflow && install -d -o mlflow /data
USER mlflow
WORKDIR /data
