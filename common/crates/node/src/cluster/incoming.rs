//! The connections that a server accepts. tonic's own TLS keeps its first certificate, so the handshake is done here.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tonic::transport::server::{Connected, TcpConnectInfo, TcpIncoming};

use super::PEER_TIMEOUT;
use super::certificates::TlsFiles;

const MAX_HANDSHAKES: usize = 4096;

pub type Incoming = BoxStream<'static, io::Result<Connection>>;

pub struct Connection {
    stream: Either<TcpStream, Box<TlsStream<TcpStream>>>,
    addresses: TcpConnectInfo,
}

/// `[::]` means every address of either family, also where the kernel has no IPv6.
pub async fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let lacks_family = |error: &io::Error| error.raw_os_error() == Some(rustix::io::Errno::AFNOSUPPORT.raw_os_error());
    match TcpListener::bind(address).await {
        Err(error) if address.ip() == Ipv6Addr::UNSPECIFIED && lacks_family(&error) => {
            TcpListener::bind((Ipv4Addr::UNSPECIFIED, address.port())).await
        }
        bound => bound,
    }
}

/// A connection whose handshake fails is left out.
pub fn accept(listener: TcpListener, tls: Option<Arc<TlsFiles>>) -> Incoming {
    let accepted = TcpIncoming::from(listener).with_nodelay(Some(true));
    let handshakes = accepted.map(move |stream| handshake(stream, tls.clone())).buffer_unordered(MAX_HANDSHAKES);
    handshakes.filter_map(std::future::ready).boxed()
}

async fn handshake(accepted: io::Result<TcpStream>, tls: Option<Arc<TlsFiles>>) -> Option<io::Result<Connection>> {
    let stream = match accepted {
        Ok(stream) => stream,
        Err(error) => return Some(Err(error)),
    };
    let addresses = stream.connect_info();
    let Some(tls) = tls else { return Some(Ok(Connection { stream: Either::Left(stream), addresses })) };
    let handshake = TlsAcceptor::from(tls.current().server.clone()).accept(stream);
    let secured = tokio::time::timeout(PEER_TIMEOUT, handshake).await.ok()?;
    let secured = secured.inspect_err(|error| tracing::debug!("a TLS handshake failed: {error}")).ok()?;
    Some(Ok(Connection { stream: Either::Right(Box::new(secured)), addresses }))
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.addresses.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
