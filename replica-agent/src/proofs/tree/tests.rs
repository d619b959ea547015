use pgbft_protocol::{
    Cluster, ClusterId, Flaw, Proof, Question, Replica, ReplicaId, Root, SecretKey,
};

use super::*;

fn tree(rows: &[&str]) -> Tree {
    let tables = [("t".to_owned(), Table { key: vec![0], readers: BTreeSet::new() })].into();
    let row = |row: &&str| (leaf("t", &image::key(row.as_bytes(), &[0]).unwrap()), Vec::from(*row));
    Tree::new(tables, rows.iter().map(row).collect()).unwrap()
}

fn change(tree: &mut Tree, position: u64, lines: String) {
    tree.change(Position(position), Spool::Memory(lines.into())).unwrap();
}

#[test]
fn a_changed_tree_has_the_root_of_one_built_anew_and_stays_as_small() {
    let mut changed = tree(&["(1,0)", "(2,0)"]);
    for n in 0..5000 {
        let (old, new) = (n + 2, n + 3);
        let lines = format!(
            "R\tt\t-1\t(1,{n})\nR\tt\t1\t(1,{})\nR\tt\t-1\t({old},0)\nR\tt\t1\t({new},0)\n",
            n + 1
        );
        change(&mut changed, n + 1, lines);
    }
    let built = tree(&["(1,5000)", "(5002,0)"]);
    assert_eq!(changed.root(Position(5000)).unwrap(), built.root(Position(0)).unwrap());
    assert!(changed.nodes.len() < STALE_NODES_MAX + 20 && changed.root(Position(1)).is_err());
}

#[test]
fn a_forged_row_an_old_state_and_a_mix_of_states_are_each_caught() {
    let key = |id: u16| SecretKey::from_seed([id as u8 + 1; 32]);
    let address = |port| ([127, 0, 0, 1], port).into();
    let replica = |id| Replica {
        public_key: key(id).public(),
        address: address(id + 1),
        log_address: address(id + 11),
    };
    let cluster = Cluster::new(ClusterId([1; 32]), (0..4).map(replica).collect(), vec![]).unwrap();
    let mut tree = tree(&["(1,100)", "(2,0)"]);
    let transfer = "R\tt\t-1\t(1,100)\nR\tt\t-1\t(2,0)\nR\tt\t1\t(1,0)\nR\tt\t1\t(2,100)\n";
    change(&mut tree, 5, transfer.into());
    let keys: Vec<Vec<Vec<u8>>> = ["1", "2", "3"].map(|id| vec![id.into()]).into();
    let proof = |at| {
        let (position, database, defined) = (Position(at), "d".to_owned(), Position(0));
        let root = Root { database, position, digest: tree.root(position).unwrap(), defined };
        Proof {
            roots: [0, 1].map(|id| (ReplicaId(id), key(id).sign(cluster.id, root.clone()))).into(),
            rows: keys.iter().map(|key| tree.row(position, leaf("t", key)).unwrap()).collect(),
        }
    };
    let check = |least, exact, edit: &dyn Fn(&mut Proof)| {
        let (database, role, table, keys) = ("d".into(), "r".into(), "t".into(), keys.clone());
        let mut proof = proof(5);
        edit(&mut proof);
        let question = Question { database, role, table, keys, least: Position(least), exact };
        proof.check(&cluster, &question).map(|root| root.position.0)
    };
    assert_eq!(check(4, false, &|_| {}), Ok(5));
    assert_eq!(check(5, false, &|it| it.rows[0].0 = Some("(1,666)".into())), Err(Flaw::Row));
    assert_eq!(check(5, false, &|it| it.rows[0].0 = None), Err(Flaw::Row));
    assert_eq!(check(5, false, &|it| it.rows[2].0 = Some("(3,1)".into())), Err(Flaw::Row));
    assert_eq!(check(5, false, &|it| it.rows.truncate(2)), Err(Flaw::Row));
    assert_eq!(check(5, false, &|it| *it = proof(4)), Err(Flaw::Stale));
    assert_eq!(check(5, false, &|it| it.rows[0] = proof(4).rows.remove(0)), Err(Flaw::Row));
    assert_eq!(check(4, true, &|_| {}), Err(Flaw::Mixed));
    assert_eq!(check(5, false, &|it| drop(it.roots.pop_last())), Err(Flaw::Unvouched));
    let older = |it: &mut Proof| it.roots.extend(proof(4).roots.pop_last());
    assert_eq!(check(0, false, &older), Err(Flaw::Unvouched));
    let stolen =
        |it: &mut Proof| drop(it.roots.insert(ReplicaId(1), it.roots[&ReplicaId(0)].clone()));
    assert_eq!(check(5, false, &stolen), Err(Flaw::Unvouched));
}
