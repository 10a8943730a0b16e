//! Plain HTTP, so that a web server and an HPPR server can be read by the same client.

use std::io::{Read, Write};

use anyhow::{Context, Result, ensure};
use hppr::wire::{Command, Flow, Response};

use crate::engine::{self, Endpoint, Load, Plan, ReceiveBuffer, Request, Signatures};
use crate::login::Login;
use crate::options::Options;
use crate::report::Report;

#[derive(Clone, clap::Args)]
pub struct Arguments {
    /// The path to ask for, in which {} stands for an object's number
    #[arg(long, default_value = "/{}", value_parser = path)]
    path: String,
    /// PUT --size bytes at each path in turn, rather than GET them at random
    #[arg(long)]
    put: bool,
}

fn path(text: &str) -> Result<String> {
    let is_plain = text.starts_with('/') && text.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(is_plain, "expected a percent-encoded path that starts with '/'");
    Ok(text.into())
}

struct Web<'a> {
    arguments: &'a Arguments,
    options: &'a Options,
    host: String,
    /// What each object was before the run.
    bodies: Vec<Vec<u8>>,
}

pub fn run(options: &Options, arguments: &Arguments) -> Result<Report> {
    let plan = options.plan(Login::Anyone, Signatures::None)?;
    ensure!(plan.via.scheme().flow() == Flow::Http, "web needs a --via such as http+HOST:PORT");
    let mut load = Web { arguments, options, host: plan.via.authority(), bodies: Vec::new() };
    if !arguments.put {
        load.bodies = load.fetch_all(&plan)?;
    }
    let name = if arguments.put { "web-put" } else { "web" };
    Ok(Report::new(name, options, &plan, engine::run(&plan, &&load)?))
}

impl Web<'_> {
    fn path(&self, index: usize) -> String {
        self.arguments.path.replace("{}", &index.to_string())
    }

    fn get(&self, index: usize) -> Vec<u8> {
        format!("GET {} HTTP/1.1\r\nHost: {}\r\n\r\n", self.path(index), self.host).into_bytes()
    }

    fn put(&self, index: usize) -> Vec<u8> {
        let (path, host, size) = (self.path(index), &self.host, self.options.size);
        let head = format!("PUT {path} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {size}\r\n\r\n");
        head.bytes().chain((0..size).map(|_| fastrand::u8(..))).collect()
    }

    fn fetch_all(&self, plan: &Plan) -> Result<Vec<Vec<u8>>> {
        let (count, size) = (self.options.objects.get(), self.options.size);
        ensure!(
            count.saturating_mul(size) <= plan.max_memory_bytes,
            "the objects need more than --max-memory: raise it, or lower --objects"
        );
        let endpoint = Endpoint::resolve(&plan.via, plan.timeout)?;
        let (mut socket, mut input) = (endpoint.connect()?, ReceiveBuffer::new(Flow::Http));
        let mut fetch = |index| {
            socket.write_all(&self.get(index))?;
            loop {
                let count = socket.read(input.room())?;
                ensure!(count > 0, "the server closed the connection");
                input.filled(count);
                let Some(answer) = input.next_answer()? else { continue };
                ensure!(
                    answer.bad_status.is_none(),
                    "HTTP status {}",
                    answer.bad_status.unwrap_or(0)
                );
                ensure!(
                    answer.body.len() == size,
                    "it has {} bytes, and --size is {size}",
                    answer.body.len()
                );
                if answer.is_last {
                    socket = endpoint.connect()?;
                }
                return Ok(answer.body.to_vec());
            }
        };
        (0..count)
            .map(|index| fetch(index).with_context(|| format!("cannot read {}", self.path(index))))
            .collect()
    }
}

impl<'a> Load for &'a Web<'a> {
    /// A PUT's answer may have any body.
    type Expected = Option<&'a [u8]>;

    fn request(&self, number: usize) -> Result<Request<Self::Expected>> {
        let count = self.options.objects.get();
        let index = if self.arguments.put { number % count } else { fastrand::usize(..count) };
        let argument = if self.arguments.put { self.put(index) } else { self.get(index) };
        Ok(Request {
            command: Command::Get,
            argument,
            expected: self.bodies.get(index).map(|it| &it[..]),
        })
    }

    fn check(&self, expected: &Self::Expected, response: &Response) -> Result<(), &'static str> {
        match (response, expected) {
            (Response::Packet(body), Some(expected)) if body != expected => {
                Err("GET gave other bytes than before the run")
            }
            _ => Ok(()),
        }
    }

    fn exact_answer<'e>(&self, expected: &'e Self::Expected) -> Option<&'e [u8]> {
        *expected
    }
}
