/** The credentials of a channel, and the options that go with them. */

import { X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { isIP } from "node:net";
import type { PeerCertificate } from "node:tls";

import * as grpc from "@grpc/grpc-js";

import { invalid } from "./errors.js";

export interface Security {
  readonly credentials: grpc.ChannelCredentials;
  readonly options: grpc.ChannelOptions;
}

/**
 * TLS forbids an IP address as the server name, and Node enforces that from version 25. grpc-js
 * always sends a name, so it gets this reserved one, against which no certificate is checked.
 */
const NO_SERVER_NAME = "ip-address.invalid";

/** Trusts the roots in the PEM file `tlsCa`, or else Node's own. `address` is HOST:PORT. */
export function withTls(address: string, tlsCa: string | undefined): Security {
  const roots = tlsCa === undefined ? null : readRoots(tlsCa);
  const host = address.replace(/:\d+$/, "").replace(/^\[(.*)\]$/, "$1");
  if (!isIP(host)) return { credentials: grpc.credentials.createSsl(roots), options: {} };

  // Node calls this only for a certificate whose chain it has verified.
  const checkServerIdentity = (_name: string, { raw }: PeerCertificate) =>
    new X509Certificate(raw).checkIP(host) === undefined
      ? new Error(`the certificate is not for the address ${host}`)
      : undefined;
  return {
    credentials: grpc.credentials.createSsl(roots, null, null, { checkServerIdentity }),
    options: { "grpc.ssl_target_name_override": NO_SERVER_NAME },
  };
}

function readRoots(path: string): Buffer {
  let pem: Buffer;
  try {
    pem = readFileSync(path);
  } catch (error) {
    throw invalid(`cannot read the TLS roots: ${(error as Error).message}`);
  }
  try {
    // Node's TLS would take any bytes, and then trust no one.
    new X509Certificate(pem.toString());
  } catch {
    throw invalid(`${path} holds no PEM certificate`);
  }
  return pem;
}
