//! Logging in to the server, always with its [`timer`] off.

use std::{
    path::Path,
    sync::atomic::{AtomicBool, Ordering},
};

use bytes::BufMut;
use pgbft_frames::{Report, put_counted, put_string};
use pgbft_protocol::Login;

use super::{Broken, connection::Process, socket::Socket, timer};

const PROTOCOL_VERSION: u32 = 3 << 16;

/// What the last login found. A server without the timer refuses a login that turns it off, and
/// shows its version only afterwards, so a wrong guess costs a second login.
static HAS_TIMER: AtomicBool = AtomicBool::new(false);

pub struct Started {
    pub socket: Socket,
    pub process: Process,
    pub has_timer: bool,
}

pub async fn log_in(socket_path: &Path, login: &Login) -> Result<Started, Broken> {
    let guess = HAS_TIMER.load(Ordering::Relaxed);
    let first = attempt(socket_path, login, guess).await;
    let has_timer = match &first {
        Ok(started) => started.has_timer,
        Err(Broken::Refused(error)) if guess => !timer::is_unknown(error),
        Err(Broken::Refused(error) | Broken::Terminated(error)) => timer::ran_out(error),
        Err(_) => guess,
    };
    if has_timer == guess {
        return first;
    }
    drop(first);
    HAS_TIMER.store(has_timer, Ordering::Relaxed);
    attempt(socket_path, login, has_timer).await
}

async fn attempt(socket_path: &Path, login: &Login, has_timer: bool) -> Result<Started, Broken> {
    let mut options = login.raw_options();
    if has_timer {
        timer::turn_off(&mut options);
    }
    let mut socket = Socket::connect(socket_path).await?;
    put_counted(socket.out(), |out| {
        out.put_u32(PROTOCOL_VERSION);
        let options = options.iter().flat_map(|(name, value)| [&name[..], &value[..]]);
        let own = ["user", &login.role, "database", &login.database].map(str::as_bytes);
        options.chain(own).for_each(|text| put_string(out, text));
        out.put_u8(0);
    });
    let mut started = Started { socket, process: Process::default(), has_timer: false };
    loop {
        let frame = started.socket.read().await?;
        let mut fields = frame.fields();
        match frame.tag() {
            b'R' if fields.u32()? != 0 => return Err(Broken::Other("the server wants a password")),
            b'K' => started.process = Process { pid: fields.u32()?, secret: fields.u32()? },
            b'S' if fields.string()? == "server_version" => {
                started.has_timer = timer::exists_in(&fields.string()?);
            }
            b'E' => return Err(Broken::Refused(Report::parse(&frame))),
            b'Z' => return Ok(started),
            _ => {}
        }
    }
}
