//! An open connection to Redis, whatever its topology.

use redis::{
    Cmd, ErrorKind, FromRedisValue, Pipeline, RedisResult, Value,
    aio::{ConnectionLike, MultiplexedConnection},
    cluster_async::ClusterConnection,
    cluster_routing::{Route, RoutingInfo, SingleNodeRoutingInfo, Slot, SlotAddr},
};

/// An open connection. Clones share it, and their commands are pipelined on it.
#[derive(Clone)]
pub enum Link {
    /// To a lone server or to a Sentinel group's master.
    Single(MultiplexedConnection),
    /// To every node of a Cluster.
    Cluster(ClusterConnection),
}

/// A Cluster node's host and port. The host is empty where the node does not know it.
pub type Node = (String, u16);

/// A run of Cluster slots and who serves it.
pub struct Range {
    /// The first slot.
    pub start: u16,
    /// The master, then its replicas.
    pub nodes: Vec<Node>,
}

impl Link {
    /// Sends `command` to the master of `slot`.
    pub async fn send(&self, command: Cmd, slot: Slot) -> RedisResult<Value> {
        let reply = match self.clone() {
            Self::Single(mut connection) => connection.req_packed_command(&command).await,
            Self::Cluster(mut connection) => {
                let routing = RoutingInfo::SingleNode(master_of(slot));
                connection.route_command(command, routing).await
            }
        };
        reply?.extract_error()
    }

    /// Sends several commands to the master of `slot` at once, and reads their replies as a tuple.
    pub async fn send_all<T: FromRedisValue>(
        &self,
        pipeline: Pipeline,
        slot: Slot,
    ) -> RedisResult<T> {
        let count = pipeline.len();
        let replies = match self.clone() {
            Self::Single(mut connection) => {
                connection.req_packed_commands(&pipeline, 0, count).await
            }
            Self::Cluster(mut connection) => {
                connection
                    .route_pipeline(pipeline, 0, count, master_of(slot))
                    .await
            }
        };
        Ok(T::from_redis_value(
            Value::Array(replies?).extract_error()?,
        )?)
    }

    /// Whether a script is confined to the keys of one slot.
    pub fn is_cluster(&self) -> bool {
        matches!(self, Self::Cluster(_))
    }

    /// The Cluster's slot map; nothing for one server.
    pub async fn ranges(&self) -> RedisResult<Vec<Range>> {
        let Self::Cluster(mut connection) = self.clone() else {
            return Ok(Vec::new());
        };
        let ranges: Vec<Value> = redis::cmd("CLUSTER")
            .arg("SLOTS")
            .query_async(&mut connection)
            .await?;
        let ranges = ranges.iter().map(range).collect::<Option<_>>();
        ranges.ok_or_else(|| (ErrorKind::UnexpectedReturnType, "cannot read CLUSTER SLOTS").into())
    }
}

fn master_of(slot: Slot) -> SingleNodeRoutingInfo {
    SingleNodeRoutingInfo::SpecificNode(Route::with_slot(slot, SlotAddr::Master))
}

/// Reads `[start, end, [host, port, ...], ...]`.
fn range(value: &Value) -> Option<Range> {
    let node = |node: &Value| {
        let [host, port, ..] = node.as_sequence()? else {
            return None;
        };
        let host = String::from_redis_value_ref(host).unwrap_or_default();
        Some((host, u16::from_redis_value_ref(port).ok()?))
    };
    let [start, _, nodes @ ..] = value.as_sequence()? else {
        return None;
    };
    Some(Range {
        start: u16::from_redis_value_ref(start).ok()?,
        nodes: nodes.iter().map(node).collect::<Option<_>>()?,
    })
}
