//! Ring1 accounts.

use super::config::if_present;
use super::lines::{Lines, PASSWORD_TAG, Setup, check_tags};
use super::{Admin, AdminError, Result, Rule, declined};
use crate::access::ConfigKind::{AccountAuth, AccountMembers, AccountPolicy};
use crate::access::{ANYONE, RING0};
use crate::client::Error;
use crate::packet::{Prefix, Signer, Tai};
use crate::sign::SecretKey;

const TOKEN: &str = "Ring1-Secret-Token";
const EXPIRE: &str = "Ring1-Expire";

/// What an account starts with, beside its members.
#[derive(Debug, Default)]
pub struct NewAccount {
    pub rules: Vec<Rule>,
    pub expiry: Option<Tai>,
}

struct Account {
    /// Without a token.
    auth: Lines,
    /// With the key that a token gives.
    members: Lines,
    has_token: bool,
}

fn check_may_have_members(name: &str) -> Result<()> {
    if name == ANYONE { declined("'anyone' has no members and no password") } else { Ok(()) }
}

impl Admin {
    pub fn account_names(&mut self) -> Result<Vec<String>> {
        let folders = if_present(self.client.list(&"//repo/admin/ring1//".parse()?))?;
        let mut names = Vec::new();
        for name in folders.iter().flatten().filter_map(|folder| folder.strip_suffix('/')) {
            if self.has_account(name)? {
                names.push(name.into());
            }
        }
        names.sort();
        Ok(names)
    }

    pub(super) fn has_account(&mut self, name: &str) -> Result<bool> {
        Ok(self.read(AccountAuth(name))?.is_some())
    }

    fn load(&mut self, name: &str) -> Result<Account> {
        let absent = || AdminError::Absent(format!("there is no account '{name}'"));
        let mut auth = self.read(AccountAuth(name))?.ok_or_else(absent)?;
        let mut members = self.read_list(AccountMembers(name))?;
        let token = auth.all(TOKEN).flat_map(|line| line.split(' ')).find(|word| !word.is_empty());
        if let Some(token) = token.filter(|_| name != ANYONE) {
            let key = SecretKey::from_token(token, name, self.repository).map_err(Error::Key)?;
            members.add_member(Signer::Hsb3(key.verifier()), &[PASSWORD_TAG]);
        }
        let has_token = auth.remove(|line| line.0 == TOKEN);
        Ok(Account { auth, members, has_token })
    }

    pub fn account(&mut self, name: &str) -> Result<Setup> {
        let Account { auth, members, .. } = self.load(name)?;
        Setup::new(auth.all(EXPIRE).next(), &members, &self.read_list(AccountPolicy(name))?)
    }

    pub fn create_account(
        &mut self,
        name: &str,
        password: Option<&str>,
        keys: &[Signer],
        new: &NewAccount,
    ) -> Result<()> {
        if self.has_account(name)? {
            return declined(format!("the account '{name}' exists already"));
        }
        let mut members = Lines::default();
        keys.iter().for_each(|&key| members.add_member(key, &[] as &[&str]));
        if let Some(password) = password {
            let key = self.password_key(name, password)?;
            members.add_member(Signer::Hsb3(key.verifier()), &[PASSWORD_TAG]);
        }
        self.start_account(name, &members, new)
    }

    /// Clears what an earlier account of this name left. Nothing counts until the last write.
    pub(super) fn start_account(
        &mut self,
        name: &str,
        members: &Lines,
        new: &NewAccount,
    ) -> Result<()> {
        if members.has_entries() {
            check_may_have_members(name)?;
        }
        let (mut auth, mut policy) = (Lines::default(), Lines::default());
        auth.push("Ring1-Name", name);
        auth.set(EXPIRE, new.expiry);
        new.rules.iter().for_each(|rule| policy.add_rule(rule));
        self.clear_account(name)?;
        self.write_list(AccountMembers(name), members)?;
        self.write_list(AccountPolicy(name), &policy)?;
        self.write(AccountAuth(name), &auth)
    }

    /// The auth packet goes first, since the account ends with it.
    fn clear_account(&mut self, name: &str) -> Result<()> {
        if name == RING0 {
            return declined("ring0 cannot be removed or replaced");
        }
        [AccountAuth(name), AccountMembers(name), AccountPolicy(name)]
            .into_iter()
            .try_for_each(|kind| self.clear(kind))
    }

    /// Also finishes a removal that was interrupted.
    pub fn remove_account(&mut self, name: &str) -> Result<()> {
        for kind in [AccountAuth(name), AccountMembers(name), AccountPolicy(name)] {
            if self.read(kind)?.is_some() {
                return self.clear_account(name);
            }
        }
        Err(AdminError::Absent(format!("there is no account '{name}'")))
    }

    /// Turns another tool's token into a member, so that no new packet has to carry it.
    fn migrate_token(&mut self, name: &str, account: &Account) -> Result<()> {
        if account.has_token {
            self.write_list(AccountMembers(name), &account.members)?;
            self.write(AccountAuth(name), &account.auth)?;
        }
        Ok(())
    }

    pub fn expire_account(&mut self, name: &str, expiry: Option<Tai>) -> Result<()> {
        if name == RING0 && expiry.is_some() {
            return declined("ring0 cannot expire");
        }
        let mut account = self.load(name)?;
        self.migrate_token(name, &account)?;
        account.auth.set(EXPIRE, expiry);
        self.write(AccountAuth(name), &account.auth)
    }

    fn edit_members(
        &mut self,
        name: &str,
        edit: impl FnOnce(&mut Lines) -> Result<()>,
    ) -> Result<()> {
        check_may_have_members(name)?;
        let account = self.load(name)?;
        let mut members = account.members.clone();
        edit(&mut members)?;
        if name == RING0 && !members.has_entries() {
            return declined("that would leave ring0 without a member");
        }
        self.migrate_token(name, &account)?;
        self.write_list(AccountMembers(name), &members)
    }

    pub fn set_password(&mut self, name: &str, password: Option<&str>) -> Result<()> {
        let key = password.map(|password| self.password_key(name, password)).transpose()?;
        self.edit_members(name, |members| {
            members.remove_passwords();
            if let Some(key) = key {
                members.add_member(Signer::Hsb3(key.verifier()), &[PASSWORD_TAG]);
            }
            Ok(())
        })
    }

    pub fn add_account_member(&mut self, name: &str, key: Signer, tags: &[String]) -> Result<()> {
        check_tags(tags)?;
        self.edit_members(name, |members| {
            members.add_member(key, tags);
            Ok(())
        })
    }

    pub fn remove_account_member(&mut self, name: &str, key: Signer) -> Result<()> {
        self.edit_members(name, |members| members.remove_member(key, name))
    }

    fn edit_policy(
        &mut self,
        name: &str,
        edit: impl FnOnce(&mut Lines) -> Result<()>,
    ) -> Result<()> {
        if name == RING0 {
            return declined("ring0 may do everything, and no rule changes that");
        }
        self.load(name)?;
        self.edit_list(AccountPolicy(name), edit)
    }

    pub fn add_account_rule(&mut self, name: &str, rule: &Rule) -> Result<()> {
        self.edit_policy(name, |policy| {
            policy.add_rule(rule);
            Ok(())
        })
    }

    pub fn remove_account_rule(
        &mut self,
        name: &str,
        prefix: &Prefix,
        letters: Option<&str>,
    ) -> Result<()> {
        self.edit_policy(name, |policy| policy.remove_rule(prefix, letters))
    }
}
