//! The `Pipeline` method: admits as messages on one stream, each answered as soon as it is decided.

use std::sync::Arc;

use axum::{
    extract::Request,
    routing::{MethodRouter, post},
};
use futures_util::stream;
use prost::Message;
use tokenweir_ledger::wire::{AdmitRequest, PipedReply, PipedRequest};
use tokio::sync::mpsc;
use tonic::{Code, Status, Streaming, server::Grpc};
use tonic_prost::ProstCodec;

use super::{MAX_MESSAGE, Service};

/// The most admits of one stream that are being decided or whose replies are unsent. Past that, the
/// stream is not read.
const MAX_UNANSWERED: usize = 4096;

pub(super) fn route(service: &Arc<Service>) -> MethodRouter {
    let service = service.clone();
    let open = tower::service_fn(move |request: tonic::Request<Streaming<PipedRequest>>| {
        let (sender, mut replies) = mpsc::channel(MAX_UNANSWERED);
        tokio::spawn(serve(service.clone(), request.into_inner(), sender));
        // It ends when the last sender has gone, so after every admit is answered.
        let replies = stream::poll_fn(move |context| {
            (replies.poll_recv(context)).map(|reply| reply.map(Ok::<_, Status>))
        });
        async move { Ok::<_, Status>(tonic::Response::new(replies)) }
    });
    post(move |request: Request| async move {
        let mut grpc = Grpc::new(ProstCodec::default()).max_decoding_message_size(MAX_MESSAGE);
        grpc.streaming(open, request).await
    })
}

async fn serve(
    service: Arc<Service>,
    mut requests: Streaming<PipedRequest>,
    replies: mpsc::Sender<PipedReply>,
) {
    let greeting = PipedReply::default();
    let _ = replies.send(greeting).await;
    while let Ok(place) = replies.clone().reserve_owned().await
        && let Ok(Some(PipedRequest { number, request })) = requests.message().await
    {
        let reply = move |status: Code, response| {
            place.send(PipedReply {
                number,
                status: status as u32,
                response,
            });
        };
        let Ok(admit) = AdmitRequest::decode(request.as_slice()) else {
            reply(Code::InvalidArgument, Vec::new());
            continue;
        };
        // A task each, so that a slow shard holds up no other's verdicts.
        let work = service.clone().take_on(admit);
        tokio::spawn(async move {
            match work.await {
                Ok(response) => reply(Code::Ok, response.encode_to_vec()),
                Err(error) => reply(Status::from(error).code(), Vec::new()),
            }
        });
    }
}
