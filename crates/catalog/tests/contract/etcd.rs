//! The feed on etcd, through a relay that can fall silent.

use futures::{StreamExt, stream::FuturesUnordered};
use reweave_catalog::Etcd;
use tokio::net::{TcpListener, TcpStream};

use crate::feed;

/// No connection is closed, as when a member's machine loses its power.
pub(crate) async fn feed_ends_when_its_member_falls_silent(url: &str) {
    let member = url.split(['/', ',']).nth(2).unwrap();
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let relayed = format!("etcd+http://{}/silent", listener.local_addr().unwrap());
    let store = Etcd::new(&relayed, None).unwrap();

    // The relay moves bytes only while it is polled.
    let mut relay = Box::pin(async {
        let mut links = FuturesUnordered::new();
        loop {
            tokio::select! {
                accepted = listener.accept() => links.push(link(accepted.unwrap().0, member)),
                Some(()) = links.next() => {}
            }
        }
    });
    let start = async {
        let mut feed = feed::follow(&store, None).await;
        let revision = feed::put(&store, b"a", b"").await;
        assert_eq!(feed::next(&mut feed).await.revision, revision);
        feed
    };
    let mut feed = tokio::select! {
        feed = start => feed,
        never = &mut relay => never,
    };
    assert!(feed::read_to_error(&mut feed).await.is_empty());
}

async fn link(mut client: TcpStream, member: &str) {
    let mut server = TcpStream::connect(member).await.unwrap();
    let _ = tokio::io::copy_bidirectional(&mut client, &mut server).await;
}
