//! Runs a real Mosquitto broker on loopback, for tests.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub struct Broker {
    pub folder: TempDir,
    /// The port without TLS. A login is optional.
    pub port: u16,
    /// The port that requires a client certificate. The only user is `me`, with the password `hush`.
    pub tls_port: u16,
    server: Child,
}

impl Broker {
    pub fn start() -> Broker {
        Broker::start_with("")
    }

    /// `settings` are further lines of configuration.
    pub fn start_with(settings: &str) -> Broker {
        let folder = TempDir::new().unwrap();
        let write = |name: &str, text: String| fs::write(folder.path().join(name), text).unwrap();
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(DnType::CommonName, "authority");
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        let key = KeyPair::generate().unwrap();
        let params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        write("ca.crt", authority.pem());
        write("tls.crt", params.signed_by(&key, &authority).unwrap().pem());
        write("tls.key", key.serialize_pem());
        let made = Command::new("mosquitto_passwd")
            .args(["-c", "-b", "passwords", "me", "hush"])
            .current_dir(&folder)
            .output();
        assert!(made.expect("these tests need mosquitto").status.success());

        let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [port, tls_port] = free.map(|listener| listener.local_addr().unwrap().port());
        // Without `user root`, a Mosquitto that root starts switches to a user who cannot read the
        // folder.
        write(
            "mosquitto.conf",
            format!(
                "user root\nmax_queued_messages 0\nlistener {port} 127.0.0.1\nallow_anonymous true\n{settings}\n\
             listener {tls_port} 127.0.0.1\npassword_file passwords\ncafile ca.crt\ncertfile tls.crt\nkeyfile tls.key\nrequire_certificate true\n"
            ),
        );
        let server = serve(&folder, tls_port);
        Broker {
            folder,
            port,
            tls_port,
            server,
        }
    }

    /// Kills the broker, which loses its sessions and its retained messages.
    pub fn kill(&mut self) {
        drop(self.server.kill());
        drop(self.server.wait());
    }

    /// Makes the broker read its access control list again.
    pub fn reload(&self) {
        kill_process(Pid::from_child(&self.server), Signal::HUP).unwrap();
    }

    pub fn start_again(&mut self) {
        self.server = serve(&self.folder, self.tls_port);
    }

    pub fn client(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(program);
        command
            .args(["-h", "127.0.0.1", "-p", &self.port.to_string()])
            .args(arguments.split(' '));
        command.current_dir(&self.folder);
        command
    }

    /// Runs `mosquitto_pub` against this broker. `arguments` are split at spaces.
    #[track_caller]
    pub fn publish(&self, arguments: &str) {
        assert!(
            self.client("mosquitto_pub", arguments)
                .status()
                .unwrap()
                .success()
        );
    }
}

fn serve(folder: &TempDir, last_port: u16) -> Child {
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new("mosquitto");
    command
        .args(["-c", "mosquitto.conf"])
        .env("PATH", path)
        .current_dir(folder)
        .stderr(Stdio::null());
    let mut server = command.spawn().expect("these tests need mosquitto");
    while TcpStream::connect(("127.0.0.1", last_port)).is_err() {
        assert_eq!(server.try_wait().unwrap(), None, "mosquitto has ended");
        std::thread::sleep(Duration::from_millis(10));
    }
    server
}

impl Drop for Broker {
    fn drop(&mut self) {
        self.kill();
    }
}
