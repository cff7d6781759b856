# The image of `cargo xtask image`, for machines that have a container tool and not Linux or Rust:
#
#   docker buildx build -f Containerfile --platform linux/amd64,linux/arm64 \
#     -t localhost/leafward:0.1.0 --output type=oci,dest=leafward.tar .

# It cross-compiles on the builder's own processor, which is many times faster than emulation.
FROM --platform=$BUILDPLATFORM rust:1.95-bookworm AS build
ARG TARGETARCH
WORKDIR /source
RUN case "$TARGETARCH" in \
      amd64) echo x86_64 ;; \
      arm64) echo aarch64 ;; \
      *) echo "Leafward is built for amd64 and arm64, not $TARGETARCH" >&2; exit 1 ;; \
    esac > /machine \
    && rustup target add "$(cat /machine)-unknown-linux-gnu" \
    && if [ "$(cat /machine)" != "$(uname -m)" ]; then \
      apt-get update \
      && apt-get install -y --no-install-recommends "gcc-$(tr _ - < /machine)-linux-gnu" "libc6-dev-$TARGETARCH-cross"; \
    fi
COPY . .
RUN target="$(cat /machine)-unknown-linux-gnu" \
    && cargo rustc --locked --release --package leafward --bin leafward --target "$target" \
      --config "target.$target.linker='$(cat /machine)-linux-gnu-gcc'" -- -C target-feature=+crt-static \
    && install -D "target/$target/release/leafward" /image/bin/leafward \
    && mkdir /image/etc \
    && echo 'hosts: files dns' > /image/etc/nsswitch.conf

FROM scratch
COPY --from=build /image /
USER 65532:65532
ENV PATH=/bin
ENTRYPOINT ["/bin/leafward"]
