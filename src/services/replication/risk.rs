//! The replicas with which a failover could lose an acknowledged write.

use super::replicas::Replicas;

/// For a member whose `min-replicas-to-acknowledge` is `needed`.
pub fn find(replicas: &Replicas, needed: usize, is_replica: bool) -> Option<&'static str> {
    let members = || replicas.online().filter_map(|replica| replica.announced.member);
    if is_replica {
        members().next().map(|_| "a member follows this replica, where it confirms nothing")
    } else if replicas.online().any(|replica| replica.has_acked() && !replica.can_confirm()) {
        Some("a replica has no AOF")
    } else if replicas.without_epochs().next().is_some() {
        Some("a replica knows no epochs")
    } else if members().any(|member| member.needed != needed) {
        Some("a replica has another min-replicas-to-acknowledge")
    } else if members().count() > 2 * needed {
        Some("min-replicas-to-acknowledge makes no majority of so many replicas")
    } else {
        None
    }
}
