# A machine for the unit to run on, set up as docs/guides/install.md says.
FROM localhost/espgate
RUN apt-get update && apt-get install --yes --no-install-recommends systemd
COPY systemd/*.service /etc/systemd/system/
RUN useradd --system espgate && systemctl enable espgate
HEALTHCHECK NONE
ENTRYPOINT ["/lib/systemd/systemd"]
