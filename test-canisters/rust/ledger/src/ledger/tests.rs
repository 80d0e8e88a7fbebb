use super::*;
use TransferError::*;

const NOW: u64 = 1_700_000_000_000_000_000;
const MINTER: Account = account(0);
const COLLECTOR: Account = account(1);
const ALICE: Account = account(2);
const BOB: Account = account(3);

const fn account(id: u8) -> Account {
    Account {
        owner: Principal::from_slice(&[id]),
        subaccount: None,
    }
}

fn ledger(fee_collector: Option<Account>) -> Ledger {
    let mut ledger = Ledger::open();
    let args = InitArgs {
        name: "Token".to_owned(),
        symbol: "TOK".to_owned(),
        fee: 10,
        minting_account: MINTER,
        fee_collector,
        initial_balances: vec![(ALICE, 1_000)],
    };
    ledger.init(args, NOW);
    ledger
}

fn pay(to: Account, amount: u128) -> TransferArgs {
    TransferArgs {
        from_subaccount: None,
        to,
        amount: amount.into(),
        fee: None,
        memo: None,
        created_at_time: None,
    }
}

#[test]
fn a_fee_goes_to_the_collector_or_is_burned() {
    for (collector, collected) in [(Some(COLLECTOR), 10), (None, 0)] {
        let mut ledger = ledger(collector);

        assert_eq!(ledger.transfer(ALICE.owner, pay(BOB, 100), NOW), Ok(1));

        let balances = [ALICE, BOB, COLLECTOR].map(|account| ledger.balance(account));
        assert_eq!(balances, [890, 100, collected]);
        assert_eq!(ledger.supply(), 990 + collected);
    }
}

#[test]
fn minting_and_burning_are_free() {
    let mut ledger = ledger(None);

    assert_eq!(ledger.transfer(MINTER.owner, pay(BOB, 50), NOW), Ok(1));
    assert_eq!(ledger.transfer(BOB.owner, pay(MINTER, 20), NOW), Ok(2));

    assert_eq!((ledger.balance(BOB), ledger.supply()), (30, 1_030));
}

#[test]
fn no_subaccount_is_the_zero_subaccount() {
    let subaccount = Some([0; 32].into());

    assert_eq!(
        ledger(None).balance(Account {
            subaccount,
            ..ALICE
        }),
        1_000
    );
}

#[test]
fn a_refused_transfer_changes_nothing() {
    let mut ledger = ledger(None);
    let mut refuse = |from: Account, args| ledger.transfer(from.owner, args, NOW).unwrap_err();
    let cheap = TransferArgs {
        fee: Some(1_u8.into()),
        ..pay(BOB, 1)
    };

    assert_eq!(refuse(ALICE, cheap), BadFee { expected_fee: 10 });
    assert_eq!(
        refuse(ALICE, pay(MINTER, 9)),
        BadBurn {
            min_burn_amount: 10
        }
    );
    assert_eq!(
        refuse(ALICE, pay(BOB, 991)),
        InsufficientFunds { balance: 1_000 }
    );
    assert!(matches!(
        refuse(MINTER, pay(BOB, u128::MAX)),
        GenericError { .. }
    ));

    assert_eq!((ledger.balance(ALICE), ledger.supply()), (1_000, 1_000));
    assert_eq!(ledger.transaction_count(), 1);
}

#[test]
fn a_dated_request_runs_once_and_only_within_its_window() {
    let mut ledger = ledger(None);
    let mut send_at = |now| {
        let args = TransferArgs {
            created_at_time: Some(NOW),
            ..pay(BOB, 1)
        };
        ledger.transfer(ALICE.owner, args, now)
    };
    let (early, last) = (NOW - DRIFT_NANOS - 1, NOW + WINDOW_NANOS + DRIFT_NANOS);

    assert_eq!(send_at(early), Err(CreatedInFuture { ledger_time: early }));
    assert_eq!(send_at(NOW), Ok(1));
    assert_eq!(send_at(last), Err(Duplicate { duplicate_of: 1 }));
    assert_eq!(send_at(last + 1), Err(TooOld));
}
